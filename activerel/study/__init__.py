"""The one loop that every method runs in, and its result."""

from activerel.analysis.design_points import Region
from activerel.study.loop import correct, estimate
from activerel.study.result import Result, Status, Step
from activerel.study.study import Study

__all__ = ["Region", "Result", "Status", "Step", "Study", "correct", "estimate"]
