"""A result and what it rests on, in sentences for a reader who did not run the study."""

import math

from activerel.estimators import Bound
from activerel.methods import Correction, MetaALOIS
from activerel.problem import Problem
from activerel.study import Result, Status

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
    runs = f"{len(result.X)} simulator run{'' if len(result.X) == 1 else 's'}"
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


def failure_rule(problem: Problem) -> str:
    side = f"at or {problem.fails}"
    if isinstance(problem.threshold, tuple):
        limits = ", ".join(f"{value!r} for output {i}" for i, value in enumerate(problem.threshold))
        condition = f"{side} its threshold ({limits})"
    else:
        condition = f"{side} {problem.threshold!r}"
    if problem.noise == "intrinsic":
        condition += ", random scatter included"
    if problem.system is None:
        return f"Failure means that the simulator's output is {condition}."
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


def assumptions(result: Result) -> list[str]:
    if result.problem.inputs.correlation is None:
        dependence = "are independent"
    else:
        dependence = "are joined by a Gaussian copula with the correlations given there"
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
        f"The inputs follow the laws below, far into their tails, and {dependence}.",
        _simulator(result),
        interval,
        "A separate failure region that no run has come near may be missing, from the interval too.",
    ]
