"""Choosing a batch from a finite set of candidates."""

import math

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from activerel.models.predictor import in_chunks

_CANDIDATES_AT_ONCE = 4096


def select_batch(criterion: AcquisitionFunction, candidates: Tensor, q: int, pending: Tensor) -> Tensor:
    """Up to `q` distinct candidates, each the best given the pending points and the earlier picks.

    Unlike `optimize_acqf_discrete`, this lets no NaN win and is not fooled by repeated particles.
    """
    chosen = pending
    for point in pending:
        candidates = _without(candidates, point)
    while len(chosen) < len(pending) + q and len(candidates):
        criterion.set_X_pending(chosen)
        with torch.no_grad():
            scores = in_chunks(criterion, candidates[:, None], _CANDIDATES_AT_ONCE)
        best = candidates[scores.nan_to_num(nan=-math.inf).argmax()]
        chosen, candidates = torch.cat([chosen, best[None]]), _without(candidates, best)
    return chosen[len(pending) :]


def _without(points: Tensor, point: Tensor) -> Tensor:
    return points[~torch.isclose(points, point, rtol=1e-9, atol=1e-12).all(-1)]
