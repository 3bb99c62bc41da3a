"""Adaptive importance sampling on a posterior that changes a little with each run."""

import math

from torch import Generator

from activerel.data import Dataset
from activerel.estimators.posterior import PfEstimate, estimate_pf, locate, summarise
from activerel.estimators.proposal import adapt, working_size
from activerel.models.interfaces import Posterior
from activerel.sampling.mixture import GaussianMixture
from activerel.sampling.nodes import draw_nodes
from activerel.sampling.resampling import effective_size

_LEAST_EFFECTIVE_SIZE = 60


class AdaptiveSampler:
    """Keeps the importance density from step to step, which costs a fraction of a search from nothing.

    Args:
        search_growth: The density is sought afresh whenever the runs have grown by this factor.
    """

    def __init__(self, search_growth: float) -> None:
        self._search_growth, self._searched_at = search_growth, 0
        self.proposal: GaussianMixture | None = None

    def search(self, posterior: Posterior, data: Dataset, cov: float, generator: Generator) -> PfEstimate:
        """Start afresh, and sample to this coefficient of variation."""
        self.proposal, self._searched_at = locate(posterior, data.failures, generator), len(data)
        return estimate_pf(posterior, self.proposal, cov, generator)

    def follow(self, posterior: Posterior, data: Dataset, generator: Generator) -> PfEstimate:
        """Sample from the last density and adapt it. Search if that is due, or the density misses."""
        if self.proposal is not None and len(data) < self._search_growth * self._searched_at:
            for _ in range(2):
                nodes = draw_nodes(self.proposal, working_size(data.inputs.dim), generator)
                log_failure = posterior.log_failure(nodes.U)
                self.proposal = adapt(nodes, log_failure, generator) or self.proposal
                if effective_size(nodes.log_weights + log_failure) >= _LEAST_EFFECTIVE_SIZE:
                    return summarise(posterior, nodes, log_failure, generator)
        return self.search(posterior, data, math.inf, generator)
