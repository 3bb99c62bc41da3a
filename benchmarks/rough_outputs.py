"""The default method on outputs with peaks, jumps and scatter."""

import activerel as ar
from benchmarks import default_method, rough, runner


def run(problem: str, apart: bool, budget: int, seed: int, device: str) -> runner.Row:
    case = rough.get(problem, seed)
    result = ar.estimate(
        case.apart() if apart else case.as_one_output(), budget=budget, seed=seed, device=device
    )
    return runner.score(result, case.pf) | runner.score_forecast(result) | {"inputs": case.inputs.dim}


def main() -> None:
    parser, names = runner.parser(__doc__), [*rough.FIXED, *rough.FAMILIES]
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--apart", action="store_true", help="give the smooth parts as separate outputs")
    parser.add_argument("--budget", type=int, default=500)
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    shared = {"apart": options.apart, "budget": options.budget, "device": options.device}
    cases = [
        {"problem": name, "seed": seed} | shared
        for seed in runner.seeds(options)
        for name in options.problems
    ]
    default_method.report(runner.run_cases("rough_outputs", run, cases, options))


if __name__ == "__main__":
    main()
