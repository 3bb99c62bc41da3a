"""Several kriging models of one margin, weighed by their evidence and checked against each new run."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from activerel.models.ensemble import Ensemble
from activerel.models.kriging.fit import Fit, merge_repeats
from activerel.models.kriging.predictor import KrigingPredictor
from activerel.models.transforms import Coordinates
from activerel.surrogates.calibration import WithWideMember
from activerel.surrogates.candidates import Candidate, all_candidates, refit_all

_MAX_LEADERS, _LEAST_WEIGHT = 3, 0.05
# By how much the runs must grow before the leaders are refitted, all are, and all start afresh.
_REFIT_GROWTH, _REVIEW_GROWTH, _RESTART_GROWTH = 1.04, 1.15, 1.6
_SHOCK, _LARGEST_SURPRISE, _MEMORY = 3.0, 5.0, 0.85
# A Gaussian's tails are too light to allow for a feature that no run has touched.
_SCEPTIC_WEIGHT, _SCEPTIC_WIDENING, _LEAST_SCEPTICISM = 0.15, 2.3, 1.5
_LONG_RECORD = 150


class _TopModel(NamedTuple):
    candidate: Candidate
    kriging: KrigingPredictor
    weight: float


class ModelAverage:
    """The belief about one margin over standard normal space. The arguments are those of `all_candidates`."""

    def __init__(self, dim: int, to_physical: Coordinates | None, natural_zero: float) -> None:
        self.dim, self.candidates = dim, all_candidates(dim, to_physical, natural_zero)
        self.surprises: list[float] = []
        """The error at each run, in deviations, of the belief that was held before it."""
        self.leaders: list[_TopModel] = []
        self._shocks: list[tuple[Tensor, Tensor, Tensor]] = []
        self._seen = self._refitted = self._reviewed = self._restarted = 0

    def update(self, U: Tensor, y: Tensor) -> Ensemble:
        """The belief after all these runs, of which the earlier ones must be those given before."""
        if len(y) > self._seen:
            errors = self._errors(U[self._seen :], y[self._seen :]) if self.leaders else []
            self.surprises += errors
            if shocks := [self._seen + row for row, error in enumerate(errors) if error < -_SHOCK]:
                self._note_shocks(U[shocks], y[shocks])
            self._seen, (self._U, self._y) = len(y), merge_repeats(U, y)
            self._refit(is_surprised=any(abs(error) > _SHOCK for error in errors))
        models = [
            (candidate.coordinates, kriging.widened(self.widening)) for candidate, kriging, _ in self.leaders
        ]
        weights = [(1 - _SCEPTIC_WEIGHT) * leader.weight for leader in self.leaders]
        return WithWideMember(models, self._scepticism, [*weights, _SCEPTIC_WEIGHT])

    def _refit(self, is_surprised: bool) -> None:
        n = self._seen
        restart = n >= _RESTART_GROWTH * self._restarted
        review = restart or n >= (_REFIT_GROWTH if is_surprised else _REVIEW_GROWTH) * self._reviewed
        frozen = not review and n < _REFIT_GROWTH * self._refitted
        self._restarted = n if restart else self._restarted
        self._reviewed = n if review else self._reviewed
        self._refitted = self._refitted if frozen else n

        contenders = self.candidates if review else [leader.candidate for leader in self.leaders]
        refit_all(contenders, self._U, self._y, restart, frozen)
        ranked = sorted(contenders, key=lambda candidate: -candidate.score())[:_MAX_LEADERS]
        # No form is the true one, so evidence is discounted as it piles up, and a runner-up keeps a say.
        discount = min(1.0, 10 / n) ** 0.5
        weights = [math.exp(discount * (candidate.score() - ranked[0].score())) for candidate in ranked]
        weights = [weight for weight in weights if weight >= _LEAST_WEIGHT]
        self.leaders = [
            _TopModel(candidate, KrigingPredictor(candidate.fit), weight / sum(weights))
            for candidate, weight in zip(ranked, weights, strict=False)
        ]

    def _errors(self, U: Tensor, y: Tensor) -> list[float]:
        below = torch.zeros_like(y)
        for candidate, kriging, weight in self.leaders:
            mean, variance = kriging.moments(candidate.points(U))
            below += weight * torch.special.ndtr((candidate.values(y) - mean) * variance.rsqrt())
        return torch.special.ndtri(below.clamp(0, 1)).clamp(-_LARGEST_SURPRISE, _LARGEST_SURPRISE).tolist()

    def misfits(self) -> tuple[Tensor, Tensor, Tensor]:
        """Runs, their margins, and how far each lies below the leader's guess from the other runs.

        A flexible model can explain a few runs away in hindsight, so those that came as a shock are listed
        again with their misfit at the time.
        """
        now = self._U, self._y, self._misfit(self._y, *self.leaders[0].kriging.leave_one_out())
        U, y, misfits = map(torch.cat, zip(now, *self._shocks, strict=True))
        return U, y, misfits

    def _note_shocks(self, U: Tensor, y: Tensor) -> None:
        candidate, kriging, _ = self.leaders[0]
        self._shocks.append((U, y, self._misfit(y, *kriging.moments(candidate.points(U)))))

    def _misfit(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """The shortfall over the margin at the median point, times the shortfall in deviations."""
        candidate, kriging, _ = self.leaders[0]
        typical = kriging.mean(candidate.points(torch.zeros_like(self._U[:1]))).abs()
        shortfall = (mean - candidate.values(y)).clamp_min(0)
        deviations = (shortfall * variance.rsqrt()).clamp_max(_LARGEST_SURPRISE)
        return (shortfall / typical * deviations).nan_to_num()

    def expected_changes(self, point: Tensor, margin: Tensor, beside: Tensor) -> Tensor:
        """The leader's guess of how the margin changes from a run to `k x d` points close by."""
        candidate, kriging, _ = self.leaders[0]
        mean = kriging.mean(candidate.points(torch.cat([point[None], beside])))
        # The leader may model a warped margin, so the warp's slope is taken out again.
        nudge = 1e-6 * self._y.std()
        low, high = candidate.values(torch.stack([margin - nudge, margin + nudge]))
        return (mean[1:] - mean[0]) * 2 * nudge / (high - low)

    @property
    def recent_error(self) -> float:
        """The root mean square of the latest surprises: one for a model that knows its own error."""
        mean_square = 1.0
        for surprise in self.surprises:
            mean_square = _MEMORY * mean_square + (1 - _MEMORY) * surprise**2
        return math.sqrt(mean_square)

    @property
    def _surprise_factor(self) -> float:
        return max(self.recent_error, 1.0)

    @property
    def _scepticism(self) -> float:
        """Surprises widen every member already, and a long record leaves less room for what is untouched."""
        factor = max(_SCEPTIC_WIDENING / self._surprise_factor, _LEAST_SCEPTICISM)
        return 1 + (factor - 1) * min(_LONG_RECORD / self._seen, 1.0) ** 2

    @property
    def widening(self) -> float:
        """The factor on every deviation: for recent surprises, and for the hyperparameters' own error."""
        return self._surprise_factor * math.sqrt(1 + 2 * (self.dim + 2) / self._seen)

    @property
    def noise_share(self) -> float:
        """The leading model's noise over the spread of the margins."""
        fit = self.leaders[0].candidate.fit
        is_noisy = fit.params.spec.noisy and float(fit.y.std()) > 0
        return math.sqrt(fit.params.nugget * fit.params.variance) / float(fit.y.std()) if is_noisy else 0.0

    def plain_fit(self) -> tuple[Fit, bool]:
        """The best model that is Gaussian in the margin itself, and whether its inputs are physical."""
        leading = [leader.candidate for leader in self.leaders if leader.candidate.is_plain]
        best = max(leading or [c for c in self.candidates if c.is_plain], key=Candidate.score)
        return replace(best.fit, X=best.points(self._U), y=self._y), best.coordinates is not None
