"""Random inputs: their marginals, their dependence, and the map to standard normal space."""

from activerel.inputs.extremes import GEV, Gumbel, GumbelMin
from activerel.inputs.joint import Inputs
from activerel.inputs.marginals import (
    Beta,
    Exponential,
    Gamma,
    LogNormal,
    Normal,
    Triangular,
    Uniform,
    Weibull,
)
from activerel.inputs.truncated import Truncated

__all__ = [
    "GEV",
    "Beta",
    "Exponential",
    "Gamma",
    "Gumbel",
    "GumbelMin",
    "Inputs",
    "LogNormal",
    "Normal",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
]
