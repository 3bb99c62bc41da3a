"""The default method with default settings: is it honest, accurate and frugal?"""

from statistics import geometric_mean, mean, median

import activerel as ar
from benchmarks import problems, runner

PUBLISHED_CALLS = {
    "oscillating_1d": 22,
    "branin": 120,
    "hartmann6": 400,
    "wavy_circle": 82,
    "four_branch_rare": 61,
    "cantilever": 22,
    "oscillator_rare": 53,
    "single_region": 19,
    "two_regions_c3": 44,
    "two_regions_c4": 68,
    "two_regions_c5": 84,
    "four_branch": 69,
    "rastrigin": 151,
    "oscillator": 45,
}
SUITES = {
    "catalogue": ar.test_functions.names(),
    "traps": list(problems.TRAPS),
    "random": [*(f"random_{dim}" for dim in (2, 3, 5, 10)), "members_6", "members_12"],
    "curved": ["curved_7", "curved_10"],
    "wells": ["wells_2", "wells_3", "wells_4"],
    "system": ["four_branch_system"],
}
COUNTS = ("Converged", "Within 10 %", "Interval holds pf", "Converged, 25 % off")


def run(problem: str, seed: int, q: int, budget: int, device: str) -> runner.Row:
    case, reference = problems.get(problem, seed)
    result = ar.estimate(case, q=q, budget=budget, seed=seed, device=device)
    return runner.score(result, reference) | runner.score_forecast(result)


def counts(rows: list[runner.Row]) -> list[int]:
    """The studies under each of the headings in `COUNTS`."""
    errors = [abs(row["ratio"] - 1) for row in rows]
    converged = [row["status"] == "converged" for row in rows]
    wrong = [sure and error > 0.25 for sure, error in zip(converged, errors, strict=True)]
    return [sum(converged), sum(e <= 0.1 for e in errors), sum(row["covered"] for row in rows), sum(wrong)]


def report_unfinished(rows: list[runner.Row]) -> None:
    print(f"Within a factor 2: {sum(0.5 <= row['ratio'] <= 2 for row in rows)} of {len(rows)}")
    if ended := [row for row in rows if row["foreseen"] and row["status"] == "converged"]:
        near = sum(1 / 3 <= (row["calls"] - runner.EARLY_CALLS) / row["foreseen"] <= 3 for row in ended)
        print(f"Runs foreseen after {runner.EARLY_CALLS} calls, within a factor 3: {near} of {len(ended)}")


def report(rows: list[runner.Row], with_most: bool = False) -> None:
    groups = {problem: group for (problem,), group in runner.grouped(rows, "problem").items()}
    calls = {problem: median(row["calls"] for row in group) for problem, group in groups.items()}
    lines = [
        [
            problem,
            f"{calls[problem]:g}" + (f" ({max(row['calls'] for row in group)})" if with_most else ""),
            PUBLISHED_CALLS.get(problem, ""),
            f"{max(abs(row['ratio'] - 1) for row in group):.0%}",
            *counts(group),
            f"{mean(row['seconds'] for row in group):.1f}",
        ]
        for problem, group in groups.items()
    ]
    lines.append(
        [f"All {len(rows)} studies", "", "", "", *(f"{n / len(rows):.1%}" for n in counts(rows)), ""]
    )
    header = ["Problem", "Median calls", "Published", "Worst error", *COUNTS, "Seconds"]
    runner.print_table(header, lines)
    print(f"Geometric mean of the median calls: {geometric_mean(calls.values()):.1f}")
    report_unfinished(rows)
    if ratios := [
        calls[problem] / PUBLISHED_CALLS[problem] for problem in calls if problem in PUBLISHED_CALLS
    ]:
        print(f"Over the published calls, on {len(ratios)} problems: {geometric_mean(ratios):.2f}\n")


def main() -> None:
    parser = runner.parser(__doc__)
    runner.add_suites(parser, SUITES)
    parser.add_argument("--q", type=int, default=1)
    parser.add_argument("--budget", type=int, default=500)
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    for name in options.names:
        cases = [
            {
                "problem": problem,
                "seed": seed,
                "q": options.q,
                "budget": options.budget,
                "device": options.device,
            }
            for seed in runner.seeds(options)
            for problem in runner.problems_in(name, SUITES)
        ]
        report(runner.run_cases("default_method", run, cases, options))
        options.fresh = False


if __name__ == "__main__":
    main()
