"""An ensemble of kriging models whose last member is a less sure twin of its first."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from activerel._linalg import in_chunks
from activerel.models.ensemble import Ensemble
from activerel.models.kriging.predictor import KrigingPredictor
from activerel.models.transforms import Coordinates, MappedPredictor


class WithWideMember(Ensemble):
    """The sceptic has the first model's mean and correlations, so those are worked out once for both.

    Args:
        models: Each with the coordinates that it works in, or None for standard normal space.
        scepticism: The factor on the sceptic's deviations, before they are scaled from place to place.
        weights: One for each model, and one for the sceptic.
    """

    def __init__(
        self,
        models: Sequence[tuple[Coordinates | None, KrigingPredictor]],
        scepticism: float,
        weights: Sequence[float],
    ) -> None:
        self._models, self._scepticism, (coordinates, leader) = models, scepticism, models[0]
        self._sceptic = LocallyScaled(leader.widened(scepticism))
        pairs = [*models, (coordinates, self._sceptic)]
        super().__init__(
            [model if to is None else MappedPredictor(model, to) for to, model in pairs], weights
        )

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        points = {to: X if to is None else to(X) for to in dict(self._models)}
        means, variances = zip(*(model.moments(points[to]) for to, model in self._models), strict=True)
        factor = self._sceptic.variance_factor(points[self._models[0][0]]) * self._scepticism**2
        return torch.stack([*means, means[0]]), torch.stack([*variances, variances[0] * factor])

    def sample_failures(self, X: Tensor, draws: int, generator: Generator) -> Tensor:
        (means, variances), (first, *others, last) = self.moments(X), self.shares_of(draws)
        leading, *errors = [
            member.sample_errors(X, variance, count, generator)
            for member, variance, count in zip(self.members, variances, [first + last, *others], strict=False)
        ]
        errors = [leading[:first], *errors, leading[first:]]
        limits = -means * variances.rsqrt()
        return torch.cat([error <= limit for error, limit in zip(errors, limits, strict=True)])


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
