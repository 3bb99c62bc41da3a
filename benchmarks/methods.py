"""All six methods, with their default settings, on the same problems."""

from statistics import median

import activerel as ar
from activerel.methods import METHODS
from benchmarks import default_method, runner

PROBLEMS = ("single_region", "four_branch", "oscillator", "truss", "four_branch_rare")


def run(method: str, problem: str, seed: int, budget: int, device: str) -> runner.Row:
    case = ar.test_functions.get(problem)
    return runner.score(ar.estimate(case, method, budget=budget, seed=seed, device=device), case.reference_pf)


def line(rows: list[runner.Row]) -> list[str | int]:
    errors = [abs(row["ratio"] - 1) for row in rows]
    return [
        f"{median(row['calls'] for row in rows):g}",
        f"{median(errors):.1%} ({max(errors):.0%})",
        *default_method.counts(rows),
        f"{median(row['seconds'] for row in rows):.1f}",
    ]


def main() -> None:
    parser = runner.parser(__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--budget", type=int, default=300)
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    cases = [
        {
            "method": method,
            "problem": problem,
            "seed": seed,
            "budget": options.budget,
            "device": options.device,
        }
        for seed in runner.seeds(options)
        for problem in options.problems
        for method in METHODS
    ]
    groups = runner.grouped(runner.run_cases("methods", run, cases, options), "problem", "method")
    runner.print_table(
        ["Problem", "Method", "Median calls", "Median error (worst)", *default_method.COUNTS, "Seconds"],
        ([*key, *line(rows)] for key, rows in groups.items()),
    )


if __name__ == "__main__":
    main()
