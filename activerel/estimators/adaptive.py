"""Following the failure probability of a belief that changes a little with each run."""

from torch import Generator, Tensor

from activerel.estimators.posterior import PfEstimate, locate, sample_precisely, summarise
from activerel.estimators.proposal import adapt, working_size
from activerel.models.interfaces import Posterior
from activerel.sampling.mixture import GaussianMixture
from activerel.sampling.nodes import Nodes, draw_nodes
from activerel.sampling.resampling import effective_size

_HEALTHY_SAMPLE = 60


class AdaptiveSampler:
    """Keeps the importance density from step to step, which costs a fraction of a search from nothing."""

    proposal: GaussianMixture
    nodes: Nodes
    log_failure: Tensor
    """Of the latest belief, at the nodes."""

    def search(self, posterior: Posterior, failures: Tensor, cov: float, generator: Generator) -> PfEstimate:
        """Start afresh, and sample to this coefficient of variation."""
        self.proposal = locate(posterior, failures, generator)
        self.nodes, self.log_failure = sample_precisely(posterior, self.proposal, cov, generator)
        return summarise(posterior, self.nodes, self.log_failure, generator)

    def follow(self, posterior: Posterior, generator: Generator) -> PfEstimate | None:
        """Sample from the last density and adapt it; None if the belief has moved out of its reach."""
        for _ in range(2):
            self.nodes = draw_nodes(self.proposal, working_size(self.nodes.U.shape[-1]), generator)
            self.log_failure = posterior.log_failure(self.nodes.U)
            self.proposal = adapt(self.nodes, self.log_failure, generator) or self.proposal
            if effective_size(self.nodes.log_weights + self.log_failure) >= _HEALTHY_SAMPLE:
                return summarise(posterior, self.nodes, self.log_failure, generator)
        return None
