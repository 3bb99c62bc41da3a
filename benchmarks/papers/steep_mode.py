"""Perrin's method and BSS on a steep failure mode that the output gives no sign of."""

from statistics import median

import torch
from scipy.stats import norm

import activerel as ar
from benchmarks import runner

PF = float(1 - norm.cdf(5.5) * norm.cdf(4.4))


def margin(X: torch.Tensor) -> torch.Tensor:
    return torch.minimum(5.5 - X[:, 0], 100 * (4.4 - X[:, 1]))


def run(method: str, seed: int, device: str) -> runner.Row:
    problem = ar.Problem([ar.Normal(mean=0, std=1)] * 2, margin)
    result = ar.estimate(problem, method, max_pf=1e-6, seed=seed, device=device)
    return runner.score(result, PF) | {"verdict": result.verdict, "bound": result.upper_bound() / PF}


def line(rows: list[runner.Row]) -> list[str]:
    bounds = [row["bound"] for row in rows]
    return [
        f"{median(row['calls'] for row in rows):g}",
        f"{max(abs(row['ratio'] - 1) for row in rows):.1%}",
        f"{sum(row['verdict'] == 'not met' for row in rows)} of {len(rows)}",
        f"{sum(row['covered'] for row in rows)} of {len(rows)}",
        f"{min(bounds):.2f} to {max(bounds):.2f}",
    ]


def main() -> None:
    options = runner.parser(__doc__).parse_args()
    cases = [
        {"method": method, "seed": seed, "device": options.device}
        for method in ("bss", "perrin")
        for seed in runner.seeds(options)
    ]
    groups = runner.grouped(runner.run_cases("steep_mode", run, cases, options), "method")
    runner.print_table(
        ["Method", "Median calls", "Worst error", '"Not met"', "Interval holds pf", "Bound over pf"],
        [[*key, *line(rows)] for key, rows in groups.items()],
    )
