"""A margin that may jump where failure begins."""

import math

import torch
from torch import Tensor

from activerel.models.classifiers import NearestNeighbour
from activerel.models.ensemble import Ensemble
from activerel.models.interfaces import Predictor
from activerel.models.system import SystemPredictor
from activerel.models.transforms import Coordinates
from activerel.surrogates.averaging import ModelAverage

_STEEPER = 20.0
_FEWEST_SAFE_RUNS = 3
_FORESEEN_WEIGHT = 0.8


def has_jump(U: Tensor, y: Tensor) -> bool:
    """Whether the margin is far steeper between a safe and a failed run than between any two of a kind.

    An output that is clipped at the threshold counts too: its failed values say nothing but their side.
    """
    failed = y <= 0
    if not failed.any() or (~failed).sum() < _FEWEST_SAFE_RUNS:
        return False
    if len(U[y == 0]) > 1 and len(U[y == 0].unique(dim=0)) > 1:
        return True
    distances = torch.cdist(U, U)
    slopes = ((y - y[:, None]).abs() / distances).where(distances > 1e-6, 0.0)
    across = failed != failed[:, None]
    return bool(slopes[across].max() > _STEEPER * slopes[~across].max())


class JumpModel:
    """Averaged kriging, which leaves the failed runs to a classifier for as long as there is a cliff.

    A smooth model puts the zero of a jump next to the run with the smaller value, and is sure of it.
    """

    def __init__(self, dim: int, to_physical: Coordinates | None, natural_zero: float) -> None:
        self.natural_zero = natural_zero
        self._averages = [ModelAverage(dim, to_physical, natural_zero) for _ in range(2)]
        self.jumps = False

    @property
    def average(self) -> ModelAverage:
        return self._averages[self.jumps]

    def update(self, U: Tensor, y: Tensor) -> Ensemble:
        self.jumps = has_jump(U, y)
        if not self.jumps:
            return self.average.update(U, y)
        smooth = self.average.update(U[y > 0], y[y > 0])
        classifier = NearestNeighbour(U[y > 0], U[y <= 0])
        members: list[Predictor] = [
            SystemPredictor([part, classifier], [[0], [1]]) for part in smooth.members
        ]
        if smooth.log_failure(U[y <= 0]).min() < -math.log(2):
            return Ensemble(members, smooth.weights)
        # The safe side alone foresees every failure, as when a solver returns a code once past its limit.
        weights = [weight * _FORESEEN_WEIGHT for weight in smooth.weights]
        return Ensemble([*smooth.members, members[0]], [*weights, 1 - _FORESEEN_WEIGHT])
