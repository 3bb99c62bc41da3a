"""Constants, discrete laws, mixtures, measurements, copulas and fields, under any method."""

from statistics import median

import activerel as ar
from benchmarks import runner
from benchmarks.input_cases import CASES


def run(name: str, method: str, seed: int, device: str) -> runner.Row:
    problem, pf = CASES[name]()
    result = ar.estimate(problem, method, budget=300, seed=seed, device=device)
    repeats = len(result.X) - len(result.X.unique(dim=0))
    return runner.score(result, float(pf)) | {
        "pf": float(pf),
        "variables": problem.inputs.space.dim,
        "repeats": repeats,
    }


def main() -> None:
    parser = runner.parser(__doc__)
    parser.add_argument("--methods", nargs="+", default=["auto"])
    parser.add_argument("--problems", nargs="+", default=list(CASES))
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    cases = [
        {"name": name, "method": method, "seed": seed, "device": options.device}
        for method in options.methods
        for name in options.problems
        for seed in runner.seeds(options)
    ]
    lines = []
    for (method, name), rows in runner.grouped(
        runner.run_cases("input_kinds", run, cases, options), "method", "name"
    ).items():
        calls, settled = [row["calls"] for row in rows], [row for row in rows if row["status"] == "converged"]
        lines.append(
            [
                method,
                f"`{name}`",
                rows[0]["variables"],
                f"{rows[0]['pf']:.3e}",
                f"{median(calls):g} ({max(calls)})",
                len(settled),
                sum(abs(row["ratio"] - 1) <= 0.1 for row in settled),
                sum(row["covered"] for row in rows),
                f"{max(abs(row['ratio'] - 1) for row in rows):.1%}",
                sum(row["repeats"] for row in rows),
                f"{median(row['seconds'] for row in rows):.0f}",
            ]
        )
    header = ["Method", "Problem", "Variables", "pf", "Median calls (most)", "Converged", "And within 10 %"]
    runner.print_table([*header, "Interval holds pf", "Largest error", "Points run twice", "Seconds"], lines)


if __name__ == "__main__":
    main()
