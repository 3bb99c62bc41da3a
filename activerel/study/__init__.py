"""The one loop that every method runs in, and its result."""

from activerel.study.loop import estimate
from activerel.study.result import Result, Status, Step
from activerel.study.study import Study

__all__ = ["Result", "Status", "Step", "Study", "estimate"]
