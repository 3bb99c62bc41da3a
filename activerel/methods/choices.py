"""Ways to pick the next runs from weighted nodes that several methods share."""

from torch import Generator, Tensor

from activerel.acquisition import qSUR
from activerel.estimators.credible import log_doubt
from activerel.estimators.nodes import Nodes
from activerel.models.predictor import Predictor
from activerel.sampling.mixture import standard_log_density
from activerel.sampling.resampling import thin


def doubtful_nodes(nodes: Nodes, log_doubts: Tensor, n: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """At most `n` nodes, drawn by their share of the doubt, with weights that keep sums over it unbiased."""
    kept, shares = thin(nodes.log_weights + log_doubts, n, generator)
    return nodes.U[kept], (shares.log() - log_doubts[kept]).softmax(0)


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
    U, weights = doubtful_nodes(nodes, log_doubt(log_below), size, generator)
    return qSUR(margin, U, weights, level)._best_nodes(q, pending)


def first_failure(log_failure: Tensor, U: Tensor) -> Tensor:
    """The `1 x d` likeliest point that very probably fails. No estimate is trusted until one run has."""
    return U[(20 * log_failure + standard_log_density(U)).argmax()][None]
