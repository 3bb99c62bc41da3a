"""Studies of a whole exceedance curve and of a quantile, each in one call."""

from collections.abc import Sequence
from typing import Any

from activerel.methods import Auto, CurveMethod, QuantileMethod, as_method
from activerel.methods.base import Method
from activerel.problem import Problem
from activerel.storage.journal import DESIGN
from activerel.study.curves import Curve, Quantile
from activerel.study.loop import estimate


def estimate_curve(
    problem: Problem, thresholds: Sequence[float], method: str | Method = "auto", **options: Any
) -> Curve:
    """The failure probability at each of these thresholds, learnt together. The problem's own is not used.

    `method` is the default one, with any settings. The `options` are those of `estimate`.
    """
    learner = CurveMethod(thresholds=thresholds, **default_settings(method, "curve"))  # type: ignore[arg-type]
    return estimate(problem, learner, **options).curve(learner.thresholds)


def estimate_quantile(problem: Problem, pf: float, method: str | Method = "auto", **options: Any) -> Quantile:
    """The threshold at which the failure probability is `pf`. The problem's own is not used.

    `method` is the default one, with any settings. The `options` are those of `estimate`, and `rtol` applies
    to the failure probability at that threshold.
    """
    found = estimate(
        problem, QuantileMethod(pf=pf, **default_settings(method, "quantile")), **options
    ).quantile
    assert found is not None
    return found


def default_settings(method: Any, question: str) -> dict[str, Any]:
    if type(chosen := as_method(method)) is not Auto:
        advice = "" if question == DESIGN else "; or ask its result with result.curve(thresholds)"
        raise ValueError(
            f"The method {chosen.name!r} learns the boundary at one threshold, so it cannot learn a "
            f"{question}. Use method='auto'{advice}."
        )
    return chosen.changed()
