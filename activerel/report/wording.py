"""A result and what it rests on, in sentences for a reader who did not run the study."""

import math

from activerel._text import counted
from activerel.estimators import Bound
from activerel.inputs import Inputs
from activerel.inputs.blocks import joined_by
from activerel.inputs.copulas.vine import Vine
from activerel.methods import Correction, MetaALOIS
from activerel.problem import Problem
from activerel.study import Result, Status

_THE_OUTPUT = "the simulator's output"
_STATUS_SENTENCES = {
    Status.CONVERGED: "The study converged: the interval is as narrow as was asked.",
    Status.BUDGET_EXHAUSTED: "The study stopped before the answer was settled. Do not rely on it yet.",
    Status.NO_FAILURE_FOUND: "No run failed, so these figures are an extrapolation and no proof of safety.",
    Status.LIMITED_BY_CRASHES: "The answer depends on what the crashed runs mean.",
    Status.RUNNING: "The study is not finished, and these figures will change.",
}


def status_sentence(result: Result) -> str:
    return _STATUS_SENTENCES[result.status]


def answer(result: Result) -> str:
    runs = counted(len(result.X), "simulator run")
    if math.isnan(result.pf):
        return f"There is no estimate of the failure probability from {runs}."
    low, high = result.interval
    return (
        f"The failure probability is estimated at {result.pf:.2e}, with a 95 % interval from {low:.2e} to "
        f"{high:.2e}. This rests on {runs}."
    )


def checks(result: Result) -> str:
    """What the checks against the simulator found; nothing if there are none."""
    figures = result.history[-1].diagnostics if result.history else {}
    if "checks" not in figures:
        return ""
    return (
        f"The estimate and its interval rest on checks. The surrogate was checked by {figures['checks']:g} "
        f"further runs, and had {figures['disagreements']:g} of them on the wrong side of failure. The "
        f"inputs that it takes to fail have a probability of {figures['surrogate_pf']:.2e}."
    )


def bound_statement(result: Result, bound: Bound) -> str:
    words = (
        f"Upper bound: {bound.value:.2e}. With {100 * (1 - bound.beta):g} % confidence, the surrogate gives "
        f"a chance of at least {100 * (1 - bound.alpha):g} % that the failure probability is no higher. It "
        "holds only as far as the surrogate does."
    )
    if result.is_checked and bound.value == result.interval[1]:
        words += " The checks against the simulator have raised it to the upper end of the interval."
    return " ".join([words, *bound.warnings])


def correlation_kind(problem: Problem) -> str:
    return {
        "pearson": "Pearson correlation",
        "spearman": "Spearman's rank correlation",
        "kendall": "Kendall's rank correlation",
        "normal": "Correlation of the copula's normal variables",
    }[problem.inputs.correlation_kind]


def output(problem: Problem, column: int) -> str:
    return problem.labels.outputs[column] if problem.labels.outputs else f"output {column}"


def _described(problem: Problem, column: int, unnamed: str) -> str:
    labels = problem.labels
    name, description = (
        labels.outputs[column] if labels.outputs else unnamed,
        labels.descriptions.get(labels.output(column)),
    )
    return f"{name} ({description})" if description else name


def _amount(problem: Problem, column: int, value: float) -> str:
    return f"{value!r} {problem.labels.units.get(problem.labels.output(column), '')}".rstrip()


def failure_rule(problem: Problem) -> str:
    side, labels = f"at or {problem.fails}", problem.labels
    if isinstance(problem.threshold, tuple) or (problem.system and labels.outputs):
        values = (
            problem.threshold
            if isinstance(problem.threshold, tuple)
            else [problem.threshold] * len(labels.outputs)
        )
        limits = [
            f"{_amount(problem, i, x)} for {_described(problem, i, f'output {i}')}"
            for i, x in enumerate(values)
        ]
        condition = f"{side} its threshold ({', '.join(limits)})"
    else:
        condition = f"{side} {_amount(problem, 0, problem.threshold)}"
    if problem.noise == "intrinsic":
        condition += ", random scatter included"
    if problem.system is None:
        return f"Failure means that {_described(problem, 0, _THE_OUTPUT)} is {condition}."
    if isinstance(problem.system, str):
        rule = {"series": "any output fails", "parallel": "all the outputs fail"}[problem.system]
    else:
        sets = ", ".join(map(str, problem.system))
        rule = f"all the outputs fail in one of the sets {sets}, counted from zero"
    return f"An output fails when it is {condition}. The system fails when {rule}."


def _simulator(result: Result) -> str:
    if result.problem.noise == "intrinsic":
        return "The simulator is right. Its output has a random scatter that is normal, far into its tail."
    if any(result.noise_std):
        return (
            "The simulator is right but for numerical scatter or rounding. Scatter averages out and is not "
            "counted. A rounded output fails where its rounded value does."
        )
    return "The simulator is right, and gives the same output for the same inputs."


def _inputs(inputs: Inputs) -> list[str]:
    joined = "are joined by a Gaussian copula with the correlations given there"
    if not inputs.copula:
        dependence = "are independent" if inputs.correlation is None else joined
        sentences = [f"The inputs follow the laws below, far into their tails, and {dependence}."]
    else:
        others = "Any others are independent." if inputs.correlation is None else f"The others {joined}."
        parts = [
            f"{', '.join(joined_by(c, inputs.marginals))} are joined by the copula {c!r}."
            for c in inputs.copula
        ]
        sentences = [" ".join(["The inputs follow the laws below, far into their tails.", *parts, others])]
    sentences += [
        f"The vine's transform and its inverse agree to 0.01, out to {copula.reach:g} deviations."
        for copula in inputs.copula
        if isinstance(copula, Vine)
    ]
    if reductions := inputs.reductions():
        sentences.append(f"The variation that is left out is taken not to matter: {'; '.join(reductions)}.")
    if any(law.sample_size for law in inputs.space.laws):
        sentences.append(
            "An empirical law has exponential tails beyond its samples. The interval covers neither that "
            "choice, nor the chance in which samples were taken."
        )
    return sentences


def assumptions(result: Result) -> list[str]:
    if result.method == Correction.name:
        interval = "The interval rests on runs that check a surrogate, a statistical model of the simulator."
    elif result.method == MetaALOIS.name:
        interval = (
            "A surrogate, a statistical model, stands in for the simulator. Once the method has begun to "
            "check it, the interval rests on those checks; until then, on the surrogate's idea of its error."
        )
    else:
        interval = (
            "Between the runs a surrogate, a statistical model, stands in for the simulator. The interval "
            "covers sampling error and the surrogate's own idea of its error."
        )
    return [
        failure_rule(result.problem),
        *_inputs(result.problem.inputs),
        _simulator(result),
        interval,
        "A separate failure region that no run has come near may be missing, from the interval too.",
    ]
