"""A margin that may jump where failure begins."""

import math

import torch
from torch import Tensor

from activerel.models.classifiers import NearestNeighbour
from activerel.models.ensemble import Ensemble
from activerel.models.system import SystemPredictor

_FEWEST_SAFE_RUNS = 3
_FORESEEN_WEIGHT = 0.8

JUMP_RATIO = 20.0


def has_jump(U: Tensor, y: Tensor, ratio: float = JUMP_RATIO) -> bool:
    """Whether the margin is `ratio` times steeper from a safe to a failed run than between two of a kind.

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
    return bool(slopes[across].max() > ratio * slopes[~across].max())


def with_classifier(safe_side: Ensemble, U: Tensor, y: Tensor) -> Ensemble:
    """A model of the safe runs alone, in series with a classifier of all the runs' sides.

    A smooth model of them all would put the zero of a jump next to the smaller value, and be sure of it.
    """
    classifier = NearestNeighbour(U[y > 0], U[y <= 0])
    members = [SystemPredictor([member, classifier], [[0], [1]]) for member in safe_side.members]
    if safe_side.log_failure(U[y <= 0]).min() < -math.log(2):
        return Ensemble(members, safe_side.weights, safe_side.trim_beyond)
    # The safe side alone foresees every failure, as when a solver returns a code once past its limit.
    weights = [*(weight * _FORESEEN_WEIGHT for weight in safe_side.weights), 1 - _FORESEEN_WEIGHT]
    return Ensemble([*safe_side.members, members[0]], weights, safe_side.trim_beyond)
