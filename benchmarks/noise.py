"""The default method on a plane with random scatter, under each meaning of that scatter."""

import math
from statistics import median

import torch
from scipy.stats import norm

import activerel as ar
from benchmarks import runner

# The scatter's deviation, and the tolerance that is asked for.
SIZES = {0.05: 0.1, 0.1: 0.1, 0.2: 0.3, 0.5: 0.3}


def noisy_plane(size: float, meaning: str, seed: int) -> tuple[ar.Problem, float]:
    """`3 - (u1 + u2) / sqrt(2) + size * e`, with a new standard normal `e` for every run, and its pf."""
    generator = torch.Generator().manual_seed(seed)

    def margin(X: torch.Tensor) -> torch.Tensor:
        return 3 - X.sum(-1) / math.sqrt(2) + size * torch.randn(len(X), generator=generator, dtype=X.dtype)

    spread = math.hypot(1, size) if meaning == "intrinsic" else 1.0
    return ar.Problem([ar.Normal(mean=0, std=1)] * 2, margin, noise=meaning), float(norm.sf(3 / spread))


def run(size: float, meaning: str, seed: int, device: str) -> runner.Row:
    problem, pf = noisy_plane(size, meaning, seed)
    result = ar.estimate(problem, rtol=SIZES[size], budget=400, seed=seed, device=device)
    return runner.score(result, pf) | {"noise_std": result.noise_std[0]}


def main() -> None:
    parser = runner.parser(__doc__)
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    cases = [
        {"size": size, "meaning": meaning, "seed": seed, "device": options.device}
        for meaning in ("numerical", "intrinsic")
        for size in SIZES
        for seed in runner.seeds(options)
    ]
    groups = runner.grouped(runner.run_cases("noise", run, cases, options), "meaning", "size")
    lines = [
        [
            meaning,
            size,
            SIZES[size],
            f"{median(row['calls'] for row in rows):g}",
            sum(row["status"] == "converged" for row in rows),
            sum(row["covered"] for row in rows),
            sum(row["noise_std"] > 0 for row in rows),
            f"{median(row['noise_std'] for row in rows):.2g}",
        ]
        for (meaning, size), rows in groups.items()
    ]
    header = ["`noise`", "Deviation", "`rtol`", "Median calls", "Converged", "Interval holds pf"]
    runner.print_table([*header, "Noticed", "Median `noise_std`"], lines)


if __name__ == "__main__":
    main()
