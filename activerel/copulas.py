"""Copulas for `Problem(..., copula=...)`. See docs/dependence.md."""

from activerel.inputs.copulas.archimedean import Clayton, Frank, Gumbel
from activerel.inputs.copulas.student import StudentT
from activerel.inputs.copulas.vine import Vine

__all__ = ["Clayton", "Frank", "Gumbel", "StudentT", "Vine"]
