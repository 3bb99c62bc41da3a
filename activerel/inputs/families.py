"""Laws whose map from standard normal space has a closed form.

Parameters are tensors that broadcast against the points, so one call serves all columns of a family.
Points are taken to lie in the support: `Inputs` deals with the edges and with what is outside.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtri

from activerel.inputs.tails import from_log_hazard, log_hazard, log_phi, ndtr


@dataclass(frozen=True, eq=False)
class NormalFamily:
    mean: Tensor
    std: Tensor

    def from_standard(self, u: Tensor) -> Tensor:
        return torch.addcmul(self.mean, self.std, u)

    def to_standard(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std

    def log_prob(self, x: Tensor) -> Tensor:
        return log_phi(self.to_standard(x)) - self.std.log()


@dataclass(frozen=True, eq=False)
class LogNormalFamily:
    log_mean: Tensor
    log_std: Tensor
    shift: Tensor

    def from_standard(self, u: Tensor) -> Tensor:
        return self.shift + torch.addcmul(self.log_mean, self.log_std, u).exp()

    def to_standard(self, x: Tensor) -> Tensor:
        return ((x - self.shift).log() - self.log_mean) / self.log_std

    def log_prob(self, x: Tensor) -> Tensor:
        density = log_phi(self.to_standard(x)) - self.log_std.log() - (x - self.shift).log()
        return density.masked_fill(x == self.shift, -torch.inf)


@dataclass(frozen=True, eq=False)
class GumbelFamily:
    loc: Tensor
    scale: Tensor

    def from_standard(self, u: Tensor) -> Tensor:
        return self.loc - self.scale * log_hazard(-u)

    def to_standard(self, x: Tensor) -> Tensor:
        return -from_log_hazard((self.loc - x) / self.scale)

    def log_prob(self, x: Tensor) -> Tensor:
        h = (self.loc - x) / self.scale
        return h - h.exp() - self.scale.log()


@dataclass(frozen=True, eq=False)
class WeibullFamily:
    """With a shape of one, the exponential law."""

    shape: Tensor
    scale: Tensor
    shift: Tensor

    def from_standard(self, u: Tensor) -> Tensor:
        return self.shift + self.scale * (log_hazard(u) / self.shape).exp()

    def to_standard(self, x: Tensor) -> Tensor:
        return from_log_hazard(self.shape * ((x - self.shift) / self.scale).log())

    def log_prob(self, x: Tensor) -> Tensor:
        z = (x - self.shift) / self.scale
        return (self.shape / self.scale).log() + torch.xlogy(self.shape - 1, z) - z**self.shape


@dataclass(frozen=True, eq=False)
class UniformFamily:
    """Each half is measured from its own edge, so that neither tail is lost in `1 - p`."""

    lower: Tensor
    upper: Tensor

    def from_standard(self, u: Tensor) -> Tensor:
        low = u < 0
        gap = (self.upper - self.lower) * ndtr(torch.where(low, u, -u))
        return torch.where(low, self.lower + gap, self.upper - gap)

    def to_standard(self, x: Tensor) -> Tensor:
        below, above = x - self.lower, self.upper - x
        low = below < above
        u = ndtri(torch.where(low, below, above) / (self.upper - self.lower))
        return torch.where(low, u, -u)

    def log_prob(self, x: Tensor) -> Tensor:
        return 0 * x - (self.upper - self.lower).log()  # the product keeps NaN and the autograd graph
