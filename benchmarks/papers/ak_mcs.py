"""AK-MCS beside the call counts that Razaaly and Congedo (2017) quote for it."""

from statistics import median

import activerel as ar
from benchmarks import runner

PUBLISHED_CALLS = {("four_branch", "u"): 96, ("oscillator", "u"): 58, ("oscillator", "eff"): 45}


def run(problem: str, criterion: str, seed: int, device: str) -> runner.Row:
    case = ar.test_functions.get(problem)
    result = ar.estimate(case, ar.methods.AKMCS.paper(criterion=criterion), seed=seed, device=device)
    return runner.score(result, case.reference_pf)


def main() -> None:
    options = runner.parser(__doc__).parse_args()
    cases = [
        {"problem": problem, "criterion": criterion, "seed": seed, "device": options.device}
        for problem, criterion in PUBLISHED_CALLS
        for seed in runner.seeds(options)
    ]
    groups = runner.grouped(runner.run_cases("ak_mcs", run, cases, options), "problem", "criterion")
    runner.print_table(
        ["Problem", "Criterion", "Median error", "Worst", "Interval holds pf", "Median calls", "Published"],
        [
            [
                *key,
                f"{median(abs(row['ratio'] - 1) for row in rows):.1%}",
                f"{max(abs(row['ratio'] - 1) for row in rows):.1%}",
                f"{sum(row['covered'] for row in rows)} of {len(rows)}",
                f"{median(row['calls'] for row in rows):g}",
                PUBLISHED_CALLS[key],
            ]
            for key, rows in groups.items()
        ],
    )
