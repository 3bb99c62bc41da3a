"""Increasing transforms of a margin that keep zero in place, and so keep the failure set."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from activerel.models.interfaces import Predictor

Coordinates = Callable[[Tensor], Tensor]
"""A differentiable map from `... x d` points to the coordinates that a model works in."""


@dataclass(frozen=True)
class Warp:
    """`asinh(y / scale)`, which tames both tails, or `log(1 + y / scale)`, which turns products into sums.

    For the logarithm a negative scale compresses the negative side instead of the positive one.
    A `k x 1` tensor of scales stands for `k` warps at once.
    """

    is_logarithm: bool
    scale: float | Tensor

    def __call__(self, y: Tensor) -> Tensor:
        ratio = y / self.scale
        return self.scale * (ratio.clamp_min(-1).log1p() if self.is_logarithm else ratio.asinh())

    def mean_log_slope(self, y: Tensor) -> Tensor:
        ratio = y / self.scale
        return -(ratio.log1p() if self.is_logarithm else ratio.hypot(torch.ones_like(y)).log()).mean(-1)


def likeliest_warp(
    y: Tensor, natural_zero: float, roughness: Callable[[Tensor], Tensor]
) -> tuple[Warp, float]:
    """The warp under which the margins are least rough, and the gain that gives it a mean log slope of zero.

    With that gain the Jacobian drops out, and all evidences compare directly.
    `natural_zero` is the margin of an output of zero. `roughness` scores each column of `n x k` values.
    """
    scales = _plausible_scales(y, natural_zero)
    families = [Warp(is_logarithm, y.new_tensor(scales[is_logarithm])[:, None]) for is_logarithm in scales]
    gains = torch.cat([family.mean_log_slope(y) for family in families]).neg().exp()
    values = torch.cat([family(y) for family in families]).T * gains
    best = int(roughness(values).nan_to_num(nan=math.inf).argmin())
    warps = [Warp(is_logarithm, scale) for is_logarithm in scales for scale in scales[is_logarithm]]
    return warps[best], float(gains[best])


def _plausible_scales(y: Tensor, natural_zero: float) -> dict[bool, list[float]]:
    """A grid of scales whose warps are finite on these margins, by `is_logarithm`."""
    sizes = y.abs()[y != 0]
    if not len(sizes):
        return {False: [1.0]}
    typical, logarithmic = float(sizes.quantile(0.75)), []
    for sign in (1.0, -1.0):
        # The likelihood has a spurious peak where the logarithm's pole meets the data, so it keeps a gap.
        lowest = max(-float((sign * y).min()), 0.0)
        gap = float((sign * y).median()) + lowest or typical
        logarithmic += [sign * (lowest + abs(gap) * 1.6**k) for k in range(-7, 6)]
    if natural_zero != 0 and (y / natural_zero < 1).all():
        logarithmic.append(-natural_zero)
    return {False: [typical * 2.5**k for k in range(-4, 3)], True: logarithmic}


def _unchanged(X: Tensor) -> Tensor:
    return X


class MappedPredictor(Predictor):
    """`factor * (predictor(transform(x)) - offset)`: the same model in other coordinates and units."""

    def __init__(
        self,
        predictor: Predictor,
        transform: Callable[[Tensor], Tensor] | None = None,
        factor: float = 1.0,
        offset: float = 0.0,
    ) -> None:
        self.predictor, self.factor, self.offset = predictor, factor, offset
        self.transform = transform or _unchanged

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.predictor.moments(self.transform(X))
        return self.factor * (mean - self.offset), self.factor**2 * variance

    def mean(self, X: Tensor) -> Tensor:
        return self.factor * (self.predictor.mean(self.transform(X)) - self.offset)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.factor**2 * self.predictor.covariance(self.transform(A), self.transform(B))
