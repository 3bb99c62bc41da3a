"""Choosing a batch from a finite set of candidates."""

import math

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Generator, Tensor

from activerel._linalg import in_chunks
from activerel.acquisition.sur import qSUR
from activerel.models.interfaces import Predictor, log_misclassification
from activerel.sampling.mixture import standard_log_density
from activerel.sampling.nodes import Nodes
from activerel.sampling.resampling import thin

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


def uncertain_nodes(
    nodes: Nodes, log_misclassified: Tensor, n: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """At most `n` nodes, drawn by their share of the doubt, with weights that keep sums over it unbiased."""
    kept, shares = thin(nodes.log_weights + log_misclassified, n, generator)
    return nodes.U[kept], (shares.log() - log_misclassified[kept]).softmax(0)


def sur_batch(
    margin: Predictor,
    nodes: Nodes,
    log_below: Tensor,
    level: float,
    size: int,
    q: int,
    pending: Tensor,
    generator: Generator,
) -> Tensor:
    """The batch that best reduces misclassification at a level. `size` nodes also serve as the candidates.

    `log_below` is each node's log probability of lying below the level.
    """
    U, weights = uncertain_nodes(nodes, log_misclassification(log_below), size, generator)
    return qSUR(margin, U, weights, level)._best_nodes(q, pending)


def first_failure(log_failure: Tensor, U: Tensor) -> Tensor:
    """The `1 x d` likeliest point that very probably fails. No estimate is trusted until one run has."""
    return U[(20 * log_failure + standard_log_density(U)).argmax()][None]
