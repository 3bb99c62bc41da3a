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
from activerel.inputs.parameters import MOMENTS, has_moments_as_arguments, moments_of, with_moments
from activerel.sampling.mixture import draw_nodes
from benchmarks import runner

SUITES = {
    "smooth": [
        *("cantilever", "oscillator", "oscillator_rare", "single_region"),
        *("rp8", "rp24", "rp38", "rp54", "rp107", "truss"),
    ],
    "regions": [
        *("four_branch", "four_branch_rare", "two_regions_c3", "two_regions_c4", "two_regions_c5"),
        *("rp25", "rp28", "rp33", "rp110"),
    ],
    "costly": ["wavy_circle", "rastrigin", "branin", "hartmann6", "rp55", "oscillating_1d"],
}
# These take up to hundreds of runs, so all their studies are run in batches.
OPTIONS = {
    **{name: {"q": 4} for name in ("branin", "rp55")},
    **{name: {"q": 16} for name in ("wavy_circle", "rastrigin", "hartmann6")},
    "oscillating_1d": {"q": 4, "budget": 120},
}
DRAWS = 400_000
# A quantile's pf, and a curve's rarest, by turns. With bounded inputs those lie at the output's very extreme.
RAREST, RAREST_IF_COSTLY, DECADES = (1e-6, 1e-9), 5e-5, 4
WHAT_IFS, NEWTON_STEPS = 4, 4
# Of a deviation, for differences of the true index.
STEP = 0.05
# A derivative counts if a change of one deviation moves the index by this share of the largest such.
NOTABLE = 0.2


def margins(problem: ar.Problem, X: Any) -> Any:
    """An oscillator has no output for a negative stiffness, ten deviations out. That counts as safe."""
    return problem.margins(problem.limit_state(X)[:, None])[:, 0].nan_to_num(nan=1e3)


def sampled(problem: ar.Problem) -> Any:
    defined = ar.Problem(problem.inputs, partial(margins, problem))
    return ar.estimators.importance_sampling(defined, samples=DRAWS, seed=0)


def true_pf(problem: ar.Problem) -> float:
    return sampled(problem).pf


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
def near_quantile(name: str, pf: float) -> tuple[float, float]:
    """By interpolation between two thresholds close by; and the threshold's slope by log pf."""
    ends = thresholds_at(name, (pf / 1.3, pf * 1.3))
    low, high = (math.log(pf_at(name, end)) for end in ends)
    width = ends[1] - ends[0]
    return ends[0] + width * (math.log(pf) - low) / (high - low), width / (high - low)


@cache
def true_quantile(name: str, pf: float) -> float:
    """Near an output's extreme, log pf is too curved for interpolation. Newton's steps mend that."""
    threshold, slope = near_quantile(name, pf)
    for _ in range(NEWTON_STEPS):
        found = sampled(changed(ar.test_functions.get(name), threshold))
        if abs(miss := math.log(found.pf / pf)) <= 3 * found.cov:
            break
        threshold -= slope * miss
    return threshold


@cache
def true_sensitivities(name: str) -> dict[tuple[str, str], float]:
    """Per deviation of the input. All the differences share one sample, so its error cancels."""
    problem, generator, found = ar.test_functions.get(name), make_generator(0), {}
    margin = Margin(ar.Problem(problem.inputs, partial(margins, problem)))
    last, failed = run_levels(margin, generator)
    proposal = cover(margin.log_failure, last.U[failed], last.U[:0], generator, margin.slopes)
    nodes = draw_nodes(proposal, DRAWS, generator)

    X = problem.inputs.from_standard(nodes.U)

    def index(column: int, law: Any, moment: str, step: float) -> float:
        """With that moment larger by so many deviations."""
        own, moved = moments_of(law), X.clone()
        if has_moments_as_arguments(law):
            law = with_moments(law, own | {moment: own[moment] + step * own["std"]})
            moved[:, column] = law.from_standard(nodes.U[:, column])
        else:
            moved[:, column] += step * (own["std"] if moment == "mean" else X[:, column] - own["mean"])
        return -ndtri(float(nodes.log_weights[margins(problem, moved) <= 0].exp().sum()))

    for column, (key, law) in enumerate(problem.inputs.marginals.items()):
        for moment, step in zip(MOMENTS, (STEP, STEP / 2), strict=True):
            found[key, moment] = (index(column, law, moment, step) - index(column, law, moment, -step)) / (
                2 * step
            )
    return found


def against(curve: ar.Curve, name: str) -> runner.Row:
    truths = [pf_at(name, threshold) for threshold in curve.thresholds.tolist()]
    return {
        "ratios": [pf / truth for pf, truth in zip(curve.pf.tolist(), truths, strict=True)],
        "covered": [low <= t <= high for (low, high), t in zip(curve.interval.tolist(), truths, strict=True)],
        "settled": [status == "converged" for status in curve.statuses],
    }


def learnt(name: str, **options: int) -> runner.Row:
    """A curve and a quantile, beside a plain study at the threshold that they share."""
    problem = ar.test_functions.get(name)
    pf = RAREST_IF_COSTLY if name in SUITES["costly"] else RAREST[options["seed"] % len(RAREST)]
    rarest = near_quantile(name, pf)[0]
    likelier = thresholds_at(name, tuple(pf * 10**k for k in range(1, DECADES + 1)))
    curve = ar.estimate_curve(problem, [rarest, *likelier], **options)
    return {
        "alone": ar.estimate(changed(problem, rarest), **options).n_calls,
        "curve": against(curve, name) | {"calls": curve.n_calls},
        "quantile": quantile(name, pf, **options),
    }


def quantile(name: str, pf: float, **options: int) -> runner.Row:
    problem = ar.test_functions.get(name)
    found = ar.estimate_quantile(problem, pf, **options)
    return {
        "ratios": [true_pf(changed(problem, found.value)) / pf],
        "covered": [found.interval[0] <= true_quantile(name, pf) <= found.interval[1]],
        "settled": [found.status == "converged"],
        "calls": found.n_calls,
    }


def follow_up(name: str, **options: int) -> runner.Row:
    """All that is asked of one finished study, and the two verdicts beside it."""
    problem, pf = ar.test_functions.get(name), pf_at(name)
    result = ar.estimate(problem, **options)
    far = thresholds_at(name, tuple(pf * 10.0**k for k in (-4, -2, 2, 4) if 1e-13 < pf * 10.0**k < 0.5))
    verdicts = {
        word: ar.estimate(problem, max_pf=factor * pf, **options)
        for word, factor in (("met", 10), ("not met", 0.1))
        if factor * pf < 1
    }
    return {
        "alone": result.n_calls,
        "far": against(result.curve(far), name),
        "what_if": what_ifs(result, np.random.default_rng(options["seed"])),
        "sensitivities": sensitivities(result, true_sensitivities(name)),
        **{word: {"verdict": one.verdict, "calls": one.n_calls} for word, one in verdicts.items()},
    }


def what_ifs(result: ar.Result, rng: np.random.Generator) -> runner.Row:
    """An input, drawn by its importance, moves its mean by up to two deviations."""
    rows: runner.Row = {"ratios": [], "covered": [], "settled": []}
    shares = np.sqrt([*result.importance.values()])
    for key in rng.choice([*result.importance], WHAT_IFS, p=shares / shares.sum()).tolist():
        own = moments_of(law := result.problem.inputs.marginals[key])
        mean = own["mean"] + rng.uniform(-2, 2) * own["std"]
        # An exponential law's mean is its deviation, and cannot fall by that much.
        is_free = has_moments_as_arguments(law)
        law = (
            with_moments(law, own | {"mean": mean}) if is_free else type(law)(mean=max(mean, own["mean"] / 5))
        )
        found, truth = result.what_if({key: law}), true_pf(changed(result.problem, **{key: law}))
        rows["ratios"].append(found.pf / truth if truth else math.inf)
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


PARTS: dict[str, Callable[..., runner.Row]] = {"learnt": learnt, "follow_up": follow_up}


def run(part: str, problem: str, seed: int) -> runner.Row:
    return PARTS[part](problem, seed=seed, **OPTIONS.get(problem, {}))


def figures(rows: Sequence[runner.Row], key: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over all the answers to one question: their errors, and whether they hold the truth and converged."""
    ratios, covered, settled = (
        np.concatenate([row[key][name] for row in rows]) for name in ("ratios", "covered", "settled")
    )
    return abs(ratios - 1), covered.astype(bool), settled.astype(bool)


def worst(rows: Sequence[runner.Row], key: str) -> str:
    errors, _, settled = figures(rows, key)
    return f"{errors[settled].max():.0%}" if settled.any() else ""


def holds(rows: Sequence[runner.Row], key: str) -> str:
    covered = figures(rows, key)[1]
    return f"{covered.sum()} of {len(covered)}"


def cost(rows: Sequence[runner.Row], key: str) -> str:
    """The median calls, and their median share of a plain study's."""
    if not (pairs := [(row[key]["calls"], row["alone"]) for row in rows if key in row]):
        return ""
    return f"{median(calls for calls, _ in pairs):g} ({median(calls / alone for calls, alone in pairs):.2f})"


def right_verdicts(rows: Sequence[runner.Row], _: str) -> str:
    are_right = [row[word]["verdict"] == word for row in rows for word in ("met", "not met") if word in row]
    return f"{sum(are_right)} of {len(are_right)}"


COLUMNS = {
    "learnt": [
        ("Curve: calls", cost, "curve"),
        ("Worst error", worst, "curve"),
        ("Band holds", holds, "curve"),
        ("Quantile: calls", cost, "quantile"),
        ("Worst error", worst, "quantile"),
        ("Interval holds", holds, "quantile"),
    ],
    "follow_up": [
        ("Far band holds", holds, "far"),
        ("What-if holds", holds, "what_if"),
        ("Sensitivities: worst error", worst, "sensitivities"),
        ("Right verdicts", right_verdicts, ""),
        ("Calls if met", cost, "met"),
        ("If not met", cost, "not met"),
    ],
}


def report(part: str, rows: Sequence[runner.Row]) -> None:
    groups = {name: group for (name,), group in runner.grouped(rows, "problem").items()} | {"All": [*rows]}
    runner.print_table(
        ["Problem", *(title for title, _, _ in COLUMNS[part])],
        ([name, *(cell(group, key) for _, cell, key in COLUMNS[part])] for name, group in groups.items()),
    )
    for key in dict.fromkeys(key for _, cell, key in COLUMNS[part] if cell in (worst, holds)):
        errors, covered, settled = figures(rows, key)
        print(
            f"{key}: of {len(errors)}, {(errors <= 0.1).sum()} are within 10 %, {covered.sum()} hold, "
            f"and {settled.sum()} converged, at worst {worst(rows, key)} off.\n"
        )


def main() -> None:
    parser = runner.parser(__doc__)
    runner.add_suites(parser, SUITES)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    problems = [problem for name in options.names for problem in runner.problems_in(name, SUITES)]
    for part in options.parts:
        cases = [
            {"part": part, "problem": name, "seed": seed}
            for name in problems
            for seed in runner.seeds(options)
        ]
        report(part, runner.run_cases("questions", run, cases, options))
        options.fresh = False


if __name__ == "__main__":
    main()
