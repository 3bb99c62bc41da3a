"""The default method on many inputs and many outputs, with and without gradients."""

import activerel as ar
from benchmarks import default_method, runner, wide

SUITES = {
    "gradients": ["diffusion", "lognormal_sum", "relu_64", "relu_784", "modes_100", "first_passage"],
    "values": ["frame", "diffusion", "lognormal_sum", "sparse_100", "low_rank_30", "hidden_100"],
    "outputs": ["first_passage", "truss_bars"],
}


def run(problem: str, has_gradients: bool, budget: int, seed: int, device: str) -> runner.Row:
    case = wide.get(problem, seed)
    gradient = "autograd" if has_gradients else None
    result = ar.estimate(case.problem(gradient=gradient), budget=budget, seed=seed, device=device)
    return runner.score(result, case.pf) | runner.score_forecast(result)


def main() -> None:
    parser = runner.parser(__doc__)
    parser.add_argument("suites", nargs="*", default=list(SUITES))
    parser.add_argument("--problems", nargs="+", help="in place of the suite's own")
    parser.add_argument("--budget", type=int, default=500)
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    for suite in options.suites:
        shared = {"has_gradients": suite == "gradients", "budget": options.budget, "device": options.device}
        cases = [
            {"problem": name, "seed": seed} | shared
            for seed in runner.seeds(options)
            for name in options.problems or SUITES[suite]
        ]
        default_method.report(runner.run_cases("wide_problems", run, cases, options), with_most=True)
        options.fresh = False


if __name__ == "__main__":
    main()
