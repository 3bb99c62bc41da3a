"""A Gaussian process in other coordinates, in other units, or of a warped margin."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from activerel._tensors import as_float64
from activerel.models.interfaces import Predictor

Coordinates = Callable[[Tensor], Tensor]
"""A differentiable map from `... x d` points to the coordinates that a model works in."""


def _unchanged(X: Tensor) -> Tensor:
    return X


class MappedPredictor(Predictor):
    """`factor * (predictor(transform(x)) - offset)`: the same model in other coordinates and units."""

    def __init__(
        self, predictor: Predictor, transform: Coordinates | None = None, factor: float = 1, offset: float = 0
    ) -> None:
        self.predictor, self.factor, self.offset = predictor, factor, offset
        self.transform, self.is_gaussian = transform or _unchanged, predictor.is_gaussian

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.predictor.moments(self.transform(X))
        return self.factor * (mean - self.offset), self.factor**2 * variance

    def mean(self, X: Tensor) -> Tensor:
        return self.factor * (self.predictor.mean(self.transform(X)) - self.offset)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.factor**2 * self.predictor.covariance(self.transform(A), self.transform(B))


@dataclass(frozen=True)
class Warp:
    """`gain * scale * f(y / scale)`: an increasing map that keeps zero in place, and so the failure set.

    Args:
        kind: `f` is the `"identity"`; `"asinh"`, which tames both tails; or `"log"` for `log(1 + .)`, which
            turns products into sums, and with a negative scale compresses the negative side instead.
        scale: A `k x 1` tensor stands for `k` warps at once.
    """

    kind: str = "identity"
    scale: float | Tensor = 1.0
    gain: float = 1.0

    def __call__(self, y: Tensor) -> Tensor:
        if self.kind == "identity":
            return y
        ratio = y / self.scale
        warped = ratio.clamp_min(-1).log1p() if self.kind == "log" else ratio.asinh()
        return self.gain * (self.scale * warped)

    def inverse(self, z: Tensor) -> Tensor:
        if self.kind == "identity":
            return z
        # Far beyond any run, and still finite.
        ratio = (z / (self.gain * self.scale)).clamp(-300, 300)
        return self.scale * (ratio.expm1() if self.kind == "log" else ratio.sinh())

    def mean_log_slope(self, y: Tensor) -> Tensor:
        """Over the last dimension, and without the gain."""
        ratio = y / self.scale
        return -(ratio.log1p() if self.kind == "log" else ratio.hypot(torch.ones_like(y)).log()).mean(-1)


class WarpedPredictor(MappedPredictor):
    """`y - level`, for a margin `y` whose `warp` is the Gaussian process `predictor(transform(x))`.

    Moments are of `warp(y) - warp(level)`, which has the same sign. Sample paths are in the units of `y`.
    """

    def __init__(
        self, predictor: Predictor, transform: Coordinates | None, warp: Warp, level: float = 0.0
    ) -> None:
        # A logarithm sends the levels past its pole to infinity.
        super().__init__(predictor, transform, offset=float(warp(as_float64(level)).clamp(-1e100, 1e100)))
        self.warp, self.level = warp, level

    def inflated(self, factor: float) -> "WarpedPredictor":
        return WarpedPredictor(self.predictor.inflated(factor), self.transform, self.warp, self.level)


def shifted(level: float, margin: Predictor) -> Predictor:
    """The margin less a level in its own units: it fails where the margin is at or below that level."""
    if isinstance(margin, WarpedPredictor):
        return WarpedPredictor(margin.predictor, margin.transform, margin.warp, margin.level + level)
    return MappedPredictor(margin, offset=level)
