"""Kriging whose deviations follow its own leave-one-out errors from place to place."""

import torch
from torch import Tensor

from activerel.models.kriging_predictor import KrigingPredictor
from activerel.models.predictor import in_chunks

_LEAST_SCALE = 0.8


class LocallyScaled(KrigingPredictor):
    """A stationary model spreads its doubt evenly, so it is too sure near a kink. This moves doubt there."""

    def __init__(self, kriging: KrigingPredictor) -> None:
        vars(self).update(vars(kriging))
        mean, variance = self.leave_one_out()
        squared_errors = (self.fit.y - mean).square() / variance
        squared_errors /= squared_errors.mean().clamp_min(1e-300)
        self._errors_and_ones = torch.stack([squared_errors, torch.ones_like(mean)])

    def variance_factor(self, X: Tensor) -> Tensor:
        """An inverse-distance mean of the runs' squared standardised errors, at `... x d` points."""
        return in_chunks(self._variance_factor, X.reshape(-1, X.shape[-1]), self._rows).view(X.shape[:-1])

    def _variance_factor(self, X: Tensor) -> Tensor:
        closeness = self.anchors.squared_distances(X).clamp_min(1e-20).pow(-2)
        errors, total = (self._errors_and_ones @ closeness).unbind()
        return (errors / total).clamp_min(_LEAST_SCALE**2)

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = super()._moments(X)
        return mean, variance * self._variance_factor(X)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        left, right = self.variance_factor(A).sqrt(), self.variance_factor(B).sqrt()
        return super().covariance(A, B) * left[..., :, None] * right[..., None, :]
