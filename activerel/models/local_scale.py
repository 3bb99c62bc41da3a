"""Kriging whose deviations follow its own leave-one-out errors from place to place."""

import torch
from torch import Tensor

from activerel.models.correlation import squared_distances
from activerel.models.kriging_predictor import KrigingPredictor

_LEAST_SCALE = 0.8


class LocallyScaled(KrigingPredictor):
    """A stationary model spreads its doubt evenly, so it is too sure near a kink. This moves doubt there."""

    def __init__(self, kriging: KrigingPredictor) -> None:
        vars(self).update(vars(kriging))
        mean, variance = self.leave_one_out()
        self._squared_errors = (self.fit.y - mean).square() / variance
        self._squared_errors /= self._squared_errors.mean().clamp_min(1e-300)

    def _variance_factor(self, X: Tensor) -> Tensor:
        """An inverse-distance mean of the runs' squared standardised errors."""
        lengthscale = self.prior.lengthscale
        gaps = squared_distances(self.prior.normalise(X) / lengthscale, self.Z / lengthscale)
        closeness = gaps.clamp_min(1e-20).reciprocal().square()
        return (closeness @ self._squared_errors / closeness.sum(-1)).clamp_min(_LEAST_SCALE**2)

    def _moments(self, X: Tensor) -> Tensor:
        mean, variance = super()._moments(X).unbind(-1)
        return torch.stack([mean, variance * self._variance_factor(X)], dim=-1)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        factors = self._variance_factor(A)[..., :, None] * self._variance_factor(B)[..., None, :]
        return super().covariance(A, B) * factors.sqrt()
