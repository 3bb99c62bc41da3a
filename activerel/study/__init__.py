"""The one loop that every method runs in, and its result."""

from activerel.analysis.design_points import Region
from activerel.study.answer import Status
from activerel.study.curves import Curve, Quantile
from activerel.study.first_order import FormResult, form
from activerel.study.loop import correct, estimate
from activerel.study.questions import estimate_curve, estimate_quantile
from activerel.study.result import Result, Step
from activerel.study.stored import load_result
from activerel.study.study import Study

__all__ = [
    "Curve",
    "FormResult",
    "Quantile",
    "Region",
    "Result",
    "Status",
    "Step",
    "Study",
    "correct",
    "estimate",
    "estimate_curve",
    "estimate_quantile",
    "form",
    "load_result",
]
