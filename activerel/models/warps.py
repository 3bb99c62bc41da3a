"""Increasing transforms of a margin that keep zero in place, and so keep the failure set."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Warp:
    """`asinh(y / scale)`, which tames both tails, or `log(1 + y / scale)`, which turns products into sums.

    For the logarithm a negative scale compresses the negative side instead of the positive one.
    """

    is_logarithm: bool
    scale: float

    def __call__(self, y: Tensor) -> Tensor:
        ratio = y / self.scale
        return self.scale * (ratio.clamp_min(-1).log1p() if self.is_logarithm else ratio.asinh())

    def mean_log_slope(self, y: Tensor) -> Tensor:
        ratio = y / self.scale
        return -(ratio.log1p() if self.is_logarithm else ratio.hypot(torch.ones_like(y)).log()).mean()


def plausible_warps(y: Tensor, natural_zero: float) -> list[Warp]:
    """A grid of warps that are finite on these margins. `natural_zero` is the margin of an output of zero."""
    sizes = y.abs()[y != 0]
    if not len(sizes):
        return [Warp(False, 1.0)]
    typical = float(sizes.quantile(0.75))
    warps = [Warp(False, typical * 2.5**k) for k in range(-4, 3)]
    for sign in (1.0, -1.0):
        # The likelihood has a spurious peak where the logarithm's pole meets the data, so it keeps a gap.
        lowest = max(-float((sign * y).min()), 0.0)
        gap = float((sign * y).median()) + lowest or typical
        warps += [Warp(True, sign * (lowest + abs(gap) * 1.6**k)) for k in range(-7, 6)]
    if natural_zero != 0 and (y / natural_zero < 1).all():
        warps.append(Warp(True, -natural_zero))
    return warps
