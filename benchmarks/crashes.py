"""Every method on g = 3 - x1 in standard normal inputs, with a simulator that crashes."""

from collections import Counter
from statistics import median

import torch
from scipy.stats import norm

import activerel as ar
from activerel.methods import METHODS
from benchmarks import runner

CASES = [
    ("edge", "safe"),
    ("edge", "fail"),
    ("edge", "unknown"),
    ("corners", "unknown"),
    ("random", "unknown"),
]


def run(method: str, where: str, on_crash: str, seed: int, device: str) -> runner.Row:
    generator, fails = torch.Generator().manual_seed(seed), norm.sf(3)
    crashes, mass = {
        "edge": (lambda X: X[:, 1] > 2.5, norm.sf(2.5) * norm.cdf(3)),
        "corners": (lambda X: (X[:, 0] < -2.5) & (X[:, 1].abs() > 2.8), 2 * norm.sf(2.5) * norm.sf(2.8)),
        "random": (lambda X: torch.rand(len(X), generator=generator) < 0.15, 0.0),
    }[where]
    truths = {"safe": fails * norm.cdf(2.5) if where == "edge" else fails, "fail": fails + mass}
    problem = ar.Problem(
        [ar.Normal(mean=0, std=1)] * 2, lambda X: (3 - X[:, 0]).where(~crashes(X), torch.nan)
    )
    result = ar.estimate(problem, method, on_crash=on_crash, seed=seed, device=device)
    wanted = [truths[on_crash]] if on_crash in truths else [truths["safe"], truths["fail"]]
    covered = all(result.interval[0] <= truth <= result.interval[1] for truth in wanted)
    return runner.score(result, wanted[-1]) | {"covered": covered, "crashes": len(result.crashes)}


def line(rows: list[runner.Row]) -> list[str]:
    statuses = Counter(row["status"] for row in rows).most_common()
    return [
        *(f"{median(row['calls'] for row in own):g}" for own in runner.grouped(rows, "method").values()),
        f"{max(abs(row['ratio'] - 1) for row in rows):.0%}",
        f"{sum(row['covered'] for row in rows)} of {len(rows)}",
        ", ".join(f"{count} `{status}`" for status, count in statuses),
    ]


def main() -> None:
    parser = runner.parser(__doc__, seeds=5)
    parser.add_argument("methods", nargs="*", default=list(METHODS))
    options = parser.parse_args()
    cases = [
        {"method": method, "where": where, "on_crash": on_crash, "seed": seed, "device": options.device}
        for where, on_crash in CASES
        for method in options.methods
        for seed in runner.seeds(options)
    ]
    rows = runner.run_cases("crashes", run, cases, options)
    runner.print_table(
        ["Crashes", "on_crash", *options.methods, "Worst error", "Interval holds", "Statuses"],
        ([*key, *line(group)] for key, group in runner.grouped(rows, "where", "on_crash").items()),
    )


if __name__ == "__main__":
    main()
