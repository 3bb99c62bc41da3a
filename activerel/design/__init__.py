"""Design under reliability constraints: the cheapest design that is safe enough."""

from activerel.design.problem import DesignProblem
from activerel.design.result import DesignResult
from activerel.design.study import optimize

__all__ = ["DesignProblem", "DesignResult", "optimize"]
