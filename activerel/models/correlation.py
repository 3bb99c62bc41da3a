"""Stationary correlation functions of the squared scaled distance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

# exp2 is several times faster than exp on some CPUs, and never slower.
_LOG2_E = math.log2(math.e)
# The square root has no gradient at zero, and values below exp(-200) would lead to slow subnormal numbers.
_NEAR, _FAR = 1e-30, 200.0


@dataclass(frozen=True)
class Correlation:
    """A correlation function, in terms of `s2 = stretch * |x - x'|^2 / lengthscale^2`."""

    smoothness: float
    stretch: float
    value: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    """Minus twice the derivative of `value`."""


def _distance_and_decay(s2: Tensor) -> tuple[Tensor, Tensor]:
    s2 = s2.clamp(_NEAR, _FAR**2)
    s = s2 * s2.rsqrt()
    return s, (s * -_LOG2_E).exp2_()


def _matern32(s2: Tensor) -> Tensor:
    s, decay = _distance_and_decay(s2)
    return torch.addcmul(decay, s, decay)


def _matern32_slope(s2: Tensor) -> Tensor:
    return _distance_and_decay(s2)[1]


def _matern52(s2: Tensor) -> Tensor:
    s, decay = _distance_and_decay(s2)
    return torch.addcmul(decay, torch.add(s, s2, alpha=1 / 3), decay)


def _matern52_slope(s2: Tensor) -> Tensor:
    return _matern32(s2) / 3


def _squared_exponential(s2: Tensor) -> Tensor:
    return (s2.clamp(0, 2 * _FAR) * (-_LOG2_E / 2)).exp2()


CORRELATIONS = {
    "matern32": Correlation(1.5, 3.0, _matern32, _matern32_slope),
    "matern52": Correlation(2.5, 5.0, _matern52, _matern52_slope),
    "rbf": Correlation(math.inf, 1.0, _squared_exponential, _squared_exponential),
}


def squared_distances(A: Tensor, B: Tensor) -> Tensor:
    """`... x a x b` squared distances between `... x a x d` and `... x b x d`, in one matrix product."""
    norm_a, norm_b = A.square().sum(-1, keepdim=True), B.square().sum(-1, keepdim=True)
    left = torch.cat([A, norm_a, torch.ones_like(norm_a)], dim=-1)
    right = torch.cat([-2 * B, torch.ones_like(norm_b), norm_b], dim=-1)
    return left @ right.mT
