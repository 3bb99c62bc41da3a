"""Random inputs: their marginals, their dependence, and the map to standard normal space."""

from activerel.inputs.discrete import Discrete
from activerel.inputs.empirical import Empirical
from activerel.inputs.extremes import GEV, Gumbel, GumbelMin
from activerel.inputs.field import RandomField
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
from activerel.inputs.mixture import Mixture
from activerel.inputs.truncated import Truncated

__all__ = [
    "GEV",
    "Beta",
    "Discrete",
    "Empirical",
    "Exponential",
    "Gamma",
    "Gumbel",
    "GumbelMin",
    "Inputs",
    "LogNormal",
    "Mixture",
    "Normal",
    "RandomField",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
]
