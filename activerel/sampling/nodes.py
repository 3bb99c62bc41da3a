"""Weighted points that integrate against the standard normal law."""

import math
from dataclasses import dataclass

from torch import Generator, Tensor

from activerel.sampling.mixture import GaussianMixture, standard_log_density


@dataclass(frozen=True)
class Nodes:
    """The sum of `exp(log_weights) * h(U)` estimates the mean of `h` under the standard normal law."""

    U: Tensor
    log_weights: Tensor


def draw_nodes(proposal: GaussianMixture, n: int, generator: Generator) -> Nodes:
    U = proposal.sample(n, generator)
    return Nodes(U, standard_log_density(U) - proposal.log_prob(U) - math.log(n))


def integrate(log_terms: Tensor) -> tuple[float, float]:
    """The sum of independent terms, given as logarithms, and its coefficient of variation."""
    total = float(log_terms.logsumexp(0).exp())
    if total == 0:
        return 0.0, math.inf
    return total, math.sqrt(max(float(log_terms.softmax(0).square().sum()) - 1 / len(log_terms), 0.0))
