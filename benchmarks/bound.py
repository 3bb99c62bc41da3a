"""The bound after a study by the default method: how tight it is, how often it holds, and what it costs."""

import time
from statistics import median

import activerel as ar
from benchmarks import problems, runner


def run(problem: str, seed: int) -> runner.Row:
    case, reference = problems.get(problem, seed)
    start = time.process_time()
    result = ar.estimate(case, seed=seed)
    middle = time.process_time()
    bound = result.upper_bound()
    time_ratio = (time.process_time() - middle) / (middle - start)
    return runner.score(result, reference) | {"bound": bound / reference, "time_ratio": time_ratio}


def line(rows: list[runner.Row]) -> list[str]:
    bounds, times = ([row[key] for row in rows] for key in ("bound", "time_ratio"))
    return [
        f"{median(bounds):.2f} ({min(bounds):.2f} to {max(bounds):.2f})",
        f"{sum(bound >= 1 for bound in bounds)} of {len(rows)}",
        f"{median(times):.2f} ({max(times):.2f})",
    ]


def main() -> None:
    parser = runner.parser(__doc__)
    parser.add_argument("names", nargs="*", default=ar.test_functions.names())
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    cases = [{"problem": name, "seed": seed} for seed in runner.seeds(options) for name in options.names]
    rows = runner.run_cases("bound", run, cases, options)
    groups = runner.grouped(rows, "problem") | {("All",): rows}
    runner.print_table(
        ["Problem", "Bound over pf", "Above pf", "Time over the study's"],
        ([*key, *line(group)] for key, group in groups.items()),
    )


if __name__ == "__main__":
    main()
