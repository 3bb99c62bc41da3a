"""Each candidate model and each guard of the default method, off in turn: its cost, and what it prevents."""

from collections.abc import Sequence
from statistics import geometric_mean
from typing import Any

import numpy as np

import activerel as ar
from activerel.surrogates.averaging import OPTIONAL_MODELS
from benchmarks import default_method, problems, rough, runner

_GUARDS = [one.name for one in ar.methods.Auto().stopping]


def _surrogate(**settings: Any) -> dict[str, Any]:
    return {"surrogate": ar.methods.Averaging(**settings)}


# The arguments of `Auto` that leave each part out.
WITHOUT = {
    "nothing": {},
    **{guard: {"stopping": [other for other in _GUARDS if other != guard]} for guard in _GUARDS},
    "interval_floor": {"estimation": {"interval_floor": False}},
    **{
        flag: _surrogate(calibration={flag: False})
        for flag in ("by_residuals", "for_hyperparameters", "wide_member")
    },
    "trimming": _surrogate(calibration={"trim_beyond": 40}),
    **{flag: _surrogate(**{flag: False}) for flag in ("pieces", "discontinuity")},
    # `squares` is fitted above 20 inputs only, which these suites hardly cover.
    **{model: _surrogate(without=[model]) for model in OPTIONAL_MODELS if model != "squares"},
}
WITHOUT["validation+wide_member"] = WITHOUT["validation"] | WITHOUT["wide_member"]
# As one output, first_passage spends any budget, whatever is left out.
SUITES = default_method.SUITES | {
    "rough": [name for name in (*rough.FIXED, *rough.FAMILIES) if name != "first_passage"]
}


def run(without: str, problem: str, seed: int, budget: int, device: str) -> runner.Row:
    if problem in SUITES["rough"]:
        whole = rough.get(problem, seed)
        case, reference = whole.as_one_output(), whole.pf
    else:
        case, reference = problems.get(problem, seed)
    result = ar.estimate(case, ar.methods.Auto(**WITHOUT[without]), budget=budget, seed=seed, device=device)
    return runner.score(result, reference)


def change(rows: Sequence[runner.Row], whole: Sequence[runner.Row], key: str) -> str:
    """The geometric mean of the ratios to the whole method's studies, and its standard error."""
    logs = np.log([row[key] / other[key] for row, other in zip(rows, whole, strict=True)])
    ratio = np.exp(logs.mean())
    return f"{ratio:.2f} ± {ratio * logs.std() / np.sqrt(max(len(logs) - 1, 1)):.2f}"


def costliest(rows: Sequence[runner.Row], whole: Sequence[runner.Row]) -> str:
    """The problem whose calls rise most. A model that serves one kind of output hardly moves the mean."""
    own, others = (runner.grouped(group, "problem") for group in (rows, whole))
    ratios = {
        key[0]: geometric_mean(row["calls"] for row in own[key])
        / geometric_mean(row["calls"] for row in others[key])
        for key in own
    }
    name = max(ratios, key=ratios.__getitem__)
    return f"{ratios[name]:.1f} ({name})"


def main() -> None:
    parser = runner.parser(__doc__, seeds=1)
    runner.add_suites(parser, SUITES)
    parser.add_argument("--without", nargs="+", choices=list(WITHOUT), default=list(WITHOUT))
    parser.add_argument("--budget", type=int, default=300)
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    # By seed first, so that a run that is cut short has whole seeds to compare.
    cases = [
        {
            "without": part,
            "problem": problem,
            "seed": seed,
            "budget": options.budget,
            "device": options.device,
        }
        for seed in runner.seeds(options)
        for part in dict.fromkeys(["nothing", *options.without])
        for name in options.names
        for problem in runner.problems_in(name, SUITES)
    ]
    groups = runner.grouped(runner.run_cases("ablation", run, cases, options), "without")
    whole = groups["nothing",]
    print(f"Each row has {len(whole)} studies. Calls and time are over the whole method's.\n")
    runner.print_table(
        ["Left out", "Calls", "At most", "Time", *default_method.COUNTS],
        (
            [
                part,
                change(rows, whole, "calls"),
                costliest(rows, whole),
                change(rows, whole, "seconds"),
                *default_method.counts(rows),
            ]
            for (part,), rows in groups.items()
        ),
    )


if __name__ == "__main__":
    main()
