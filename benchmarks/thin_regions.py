"""Sensitivities on small and thin failure regions, against a grid over the uniform inputs."""

import math
from functools import cache

import numpy as np
import torch
from scipy.stats import norm

import activerel as ar
from activerel.analysis.unresolved import Unresolved
from benchmarks import runner
from benchmarks.questions import OPTIONS

NAMES = ("branin", "rp55", "oscillating_1d")
CELLS = 6_000_000


@cache
def exact(name: str) -> dict[tuple[str, str], float]:
    """Moving an end of a uniform law trades the mean chance of failure for the chance at that end."""
    problem = ar.test_functions.get(name)
    laws = problem.inputs.marginals
    count = round(CELLS ** (1 / len(laws)))
    middles = (torch.arange(count, dtype=torch.float64) + 0.5) / count
    axes = [lower + (upper - lower) * middles for lower, upper in (law.support for law in laws.values())]
    X = torch.cartesian_prod(*axes).reshape(-1, len(laws))
    fails = (problem.margins(problem.evaluate(X)) <= 0).double().reshape([count] * len(laws))
    pf = float(fails.mean())
    derivatives = {}
    for axis, (key, law) in enumerate(laws.items()):
        low, high = (float(fails.select(axis, end).mean()) for end in (0, -1))
        per_unit = -1 / (law.support[1] - law.support[0]) / norm.pdf(norm.ppf(pf))
        derivatives[key, "mean"] = per_unit * (high - low)
        derivatives[key, "std"] = per_unit * math.sqrt(3) * (high + low - 2 * pf)
    return derivatives


def run(problem: str, seed: int) -> runner.Row:
    result = ar.estimate(ar.test_functions.get(problem), seed=seed, **OPTIONS[problem])
    row: runner.Row = {"misses": [], "resolved": []}
    for (key, moment), truth in exact(problem).items():
        value = result.sensitivities[key][moment]
        row["misses"].append(abs(value - truth) / result.sensitivity_errors[key][moment])
        if not isinstance(value, Unresolved):
            row["resolved"].append(bool(value * truth > 0))
    return row


def line(rows: list[runner.Row]) -> list[str]:
    misses, signs = (np.concatenate([row[key] for row in rows]) for key in ("misses", "resolved"))
    return [f"{misses.max():.2f}", f"{len(signs)} of {len(misses)}", f"{int(signs.sum())} of {len(signs)}"]


def main() -> None:
    parser = runner.parser(__doc__)
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    cases = [{"problem": name, "seed": seed} for seed in runner.seeds(options) for name in NAMES]
    groups = runner.grouped(runner.run_cases("thin_regions", run, cases, options), "problem")
    runner.print_table(
        ["Problem", "Worst miss, in stated errors", "Resolved", "Of those, with the right sign"],
        ([*key, *line(group)] for key, group in groups.items()),
    )


if __name__ == "__main__":
    main()
