"""Curves, quantiles, what-ifs, sensitivities and verdicts, against sampling of the true function."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from statistics import median
from typing import Any

import numpy as np
from scipy.special import ndtri

import activerel as ar
from activerel._tensors import make_generator
from activerel.estimators.proposal import cover
from activerel.estimators.quantile import level_of
from activerel.estimators.subset import run_levels
from activerel.estimators.target import Margin
from activerel.inputs.parameters import MOMENTS, moments_of, with_moments
from activerel.sampling.mixture import draw_nodes
from benchmarks import runner

PROBLEMS = [
    *("cantilever", "oscillator", "oscillator_rare", "single_region", "rp8", "rp28", "rp38", "truss"),
    *("four_branch", "four_branch_rare", "two_regions_c4", "rp33", "rp110"),
]
DRAWS = 400_000
RAREST, DECADES, QUANTILES = 1e-5, 4, (1e-6, 1e-9)
WHAT_IFS = 4
# Of a deviation, for differences of the true index.
STEP = 0.05
# A derivative counts if a change of one deviation moves the index by this share of the largest such.
NOTABLE = 0.2


def margins(problem: ar.Problem, X: Any) -> Any:
    """An oscillator has no output for a negative stiffness, ten deviations out. That counts as safe."""
    return problem.margins(problem.limit_state(X)[:, None])[:, 0].nan_to_num(nan=1e3)


def true_pf(problem: ar.Problem) -> float:
    defined = ar.Problem(problem.inputs, partial(margins, problem))
    return ar.estimators.importance_sampling(defined, samples=DRAWS, seed=0).pf


def changed(problem: ar.Problem, threshold: float | None = None, **laws: Any) -> ar.Problem:
    threshold = problem.threshold if threshold is None else threshold
    return ar.Problem(
        problem.inputs.marginals | laws, problem.limit_state, threshold=threshold, fails=problem.fails
    )


def rough_threshold(problem: ar.Problem, pf: float) -> float:
    def margin(U: Any) -> Any:
        return margins(problem, problem.inputs.from_standard(U))

    shift = level_of(margin, pf, problem.inputs.dim, None, make_generator(0))
    return problem.threshold + (shift if problem.fails == "below" else -shift)


@cache
def pf_at(name: str, threshold: float | None = None) -> float:
    return true_pf(changed(ar.test_functions.get(name), threshold))


@cache
def thresholds_at(name: str, pfs: tuple[float, ...]) -> list[float]:
    return [rough_threshold(ar.test_functions.get(name), pf) for pf in pfs]


@cache
def true_quantile(name: str, pf: float) -> float:
    """By interpolation between two thresholds close by."""
    ends = thresholds_at(name, (pf / 1.3, pf * 1.3))
    low, high = (math.log(pf_at(name, end)) for end in ends)
    return ends[0] + (ends[1] - ends[0]) * (math.log(pf) - low) / (high - low)


@cache
def true_sensitivities(name: str) -> dict[tuple[str, str], float]:
    """Per deviation of the input. All the differences share one sample, so its error cancels."""
    problem, generator, found = ar.test_functions.get(name), make_generator(0), {}
    margin = Margin(ar.Problem(problem.inputs, partial(margins, problem)))
    last, failed = run_levels(margin, generator)
    proposal = cover(margin.log_failure, last.U[failed], last.U[:0], generator, margin.slopes)
    nodes = draw_nodes(proposal, DRAWS, generator)

    def index(key: str, law: Any) -> float:
        X = changed(problem, **{key: law}).inputs.from_standard(nodes.U)
        return -ndtri(float(nodes.log_weights[margins(problem, X) <= 0].exp().sum()))

    for key, law in problem.inputs.marginals.items():
        for moment in MOMENTS:
            own, step = moments_of(law), STEP if moment == "mean" else STEP / 2
            laws = [with_moments(law, own | {moment: own[moment] + k * step * own["std"]}) for k in (-1, 1)]
            found[key, moment] = (index(key, laws[1]) - index(key, laws[0])) / (2 * step)
    return found


def against(curve: ar.Curve, name: str) -> runner.Row:
    truths = [pf_at(name, threshold) for threshold in curve.thresholds.tolist()]
    return {
        "ratios": [pf / truth for pf, truth in zip(curve.pf.tolist(), truths, strict=True)],
        "covered": [low <= t <= high for (low, high), t in zip(curve.interval.tolist(), truths, strict=True)],
        "settled": [status == "converged" for status in curve.statuses],
    }


def curve(name: str, seed: int) -> runner.Row:
    problem, rarest = ar.test_functions.get(name), min(pf_at(name), RAREST)
    thresholds = thresholds_at(name, tuple(rarest * 10**k for k in range(DECADES + 1)))
    found = ar.estimate_curve(problem, thresholds, seed=seed)
    alone = ar.estimate(changed(problem, thresholds[0]), seed=seed)
    return against(found, name) | {"calls": found.n_calls, "alone": alone.n_calls}


def quantile(name: str, seed: int) -> runner.Row:
    problem, pf = ar.test_functions.get(name), QUANTILES[seed % len(QUANTILES)]
    found, truth = ar.estimate_quantile(problem, pf, seed=seed), true_quantile(name, pf)
    return {
        "ratios": [true_pf(changed(problem, found.value)) / pf],
        "covered": [found.interval[0] <= truth <= found.interval[1]],
        "settled": [found.status == "converged"],
        "calls": found.n_calls,
        "alone": ar.estimate(changed(problem, truth), seed=seed).n_calls,
    }


def follow_up(name: str, seed: int) -> runner.Row:
    """All that is asked of one finished study, and the two verdicts beside it."""
    problem, pf = ar.test_functions.get(name), pf_at(name)
    result = ar.estimate(problem, seed=seed)
    far = thresholds_at(name, tuple(pf * 10.0**k for k in (-4, -2, 2, 4) if 1e-13 < pf * 10.0**k < 0.5))
    verdicts = {
        word: ar.estimate(problem, seed=seed, max_pf=min(factor * pf, 0.5))
        for word, factor in (("met", 10), ("not met", 0.1))
    }
    return {
        "alone": result.n_calls,
        "far": against(result.curve(far), name),
        "what_if": what_ifs(result, np.random.default_rng(seed)),
        "sensitivities": sensitivities(result, true_sensitivities(name)),
        "verdicts": {word: [one.verdict, one.n_calls] for word, one in verdicts.items()},
    }


def what_ifs(result: ar.Result, rng: np.random.Generator) -> runner.Row:
    """An input, drawn by its importance, moves its mean by up to two deviations."""
    rows: runner.Row = {"ratios": [], "covered": [], "settled": []}
    shares = np.sqrt([*result.importance.values()])
    for key in rng.choice([*result.importance], WHAT_IFS, p=shares / shares.sum()).tolist():
        own = moments_of(law := result.problem.inputs.marginals[key])
        law = with_moments(law, own | {"mean": own["mean"] + rng.uniform(-2, 2) * own["std"]})
        found, truth = result.what_if({key: law}), true_pf(changed(result.problem, **{key: law}))
        rows["ratios"].append(found.pf / truth)
        rows["covered"].append(found.interval[0] <= truth <= found.interval[1])
        rows["settled"].append(found.status == "converged")
    return rows


def sensitivities(result: ar.Result, truths: dict[tuple[str, str], float]) -> runner.Row:
    rows: runner.Row = {"ratios": [], "covered": [], "settled": []}
    for (key, moment), truth in truths.items():
        if abs(truth) >= NOTABLE * max(map(abs, truths.values())):
            std = moments_of(result.problem.inputs.marginals[key])["std"]
            value, error = (
                std * result.sensitivities[key][moment],
                std * result.sensitivity_errors[key][moment],
            )
            rows["ratios"].append(value / truth)
            rows["covered"].append(bool(abs(value - truth) <= 2 * error))
            rows["settled"].append(True)
    return rows


SUITES: dict[str, Callable[[str, int], runner.Row]] = {
    "curve": curve,
    "quantile": quantile,
    "follow_up": follow_up,
}


def run(suite: str, problem: str, seed: int) -> runner.Row:
    return SUITES[suite](problem, seed)


def accuracy(rows: Sequence[runner.Row]) -> list[str]:
    ratios, covered, settled = (
        np.concatenate([row[key] for row in rows]) for key in ("ratios", "covered", "settled")
    )
    worst = f"{abs(ratios[settled] - 1).max():.0%}" if settled.any() else ""
    return [
        str(len(ratios)),
        str(settled.sum()),
        worst,
        str((abs(ratios - 1) <= 0.1).sum()),
        str(covered.sum()),
    ]


def cost(calls: Sequence[int], rows: Sequence[runner.Row]) -> str:
    return (
        f"{median(calls):g} "
        f"({median(count / row['alone'] for count, row in zip(calls, rows, strict=True)):.2f})"
    )


def report(suite: str, rows: Sequence[runner.Row]) -> None:
    groups = {name: group for (name,), group in runner.grouped(rows, "problem").items()} | {"All": [*rows]}
    header = ["Problem", "Answers", "Converged", "Their worst error", "Within 10 %", "Interval holds"]
    if suite != "follow_up":
        lines = [
            [name, *accuracy(group), cost([row["calls"] for row in group], group)]
            for name, group in groups.items()
        ]
        return runner.print_table([*header, "Median calls (over one threshold's)"], lines)
    for key in ("far", "what_if", "sensitivities"):
        print(key)
        runner.print_table(
            header, ([name, *accuracy([row[key] for row in group])] for name, group in groups.items())
        )
    lines = []
    for name, group in groups.items():
        right = sum(found == word for row in group for word, (found, _) in row["verdicts"].items())
        costs = [cost([row["verdicts"][word][1] for row in group], group) for word in ("met", "not met")]
        lines.append([name, f"{right} of {2 * len(group)}", *costs])
    return runner.print_table(
        ["Problem", "Right verdicts", "Calls if met (over a full study's)", "If not met"], lines
    )


def main() -> None:
    parser = runner.parser(__doc__)
    parser.add_argument("suites", nargs="*", default=list(SUITES))
    parser.add_argument("--problems", nargs="+", default=PROBLEMS)
    parser.set_defaults(first_seed=9001)
    options = parser.parse_args()
    for suite in options.suites:
        cases = [
            {"suite": suite, "problem": name, "seed": seed}
            for name in options.problems
            for seed in runner.seeds(options)
        ]
        report(suite, runner.run_cases("questions", run, cases, options))
        options.fresh = False


if __name__ == "__main__":
    main()
