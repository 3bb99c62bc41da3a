"""An ensemble of kriging models whose last member is a less sure twin of its first."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from activerel.models.candidates import Coordinates
from activerel.models.ensemble import Ensemble
from activerel.models.kriging_predictor import KrigingPredictor
from activerel.models.local_scale import LocallyScaled
from activerel.models.predictor import MappedPredictor


class WithSceptic(Ensemble):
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
