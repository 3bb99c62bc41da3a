"""Random inputs: their marginals, their dependence, and the map to standard normal space."""

from activerel.inputs.joint import Inputs
from activerel.inputs.marginals import Beta, Exponential, Gamma, Gumbel, LogNormal, Normal, Uniform, Weibull
from activerel.inputs.truncated import Truncated

__all__ = [
    "Beta",
    "Exponential",
    "Gamma",
    "Gumbel",
    "Inputs",
    "LogNormal",
    "Normal",
    "Truncated",
    "Uniform",
    "Weibull",
]
