"""The failure probability of posterior draws, where sample paths and walks would cost too much."""

import torch
from torch import Generator, Tensor

from activerel._tensors import rand
from activerel.models.interfaces import Posterior, log_misclassification
from activerel.sampling.mixture import Proposal, draw_nodes, integrate
from activerel.sampling.resampling import thin

_NODES, _DRAWN = 4000, 500


def drawn_pfs(
    posterior: Posterior, proposal: Proposal, count: int, generator: Generator
) -> tuple[Tensor, float]:
    """pf under each of `count` independent draws, and the mean coefficient of variation of those estimates.

    Each has its own importance sample and its own member of the posterior, which is drawn jointly at the
    nodes whose state is in doubt. An unbiased estimate is too low slightly more than half the time, so each
    is raised by its relative variance.
    """
    ends, estimates, covs = torch.tensor(posterior.weights, device=generator.device).cumsum(0), [], []
    for owner in torch.bucketize(rand(count, generator=generator), ends).clamp_max(len(ends) - 1).tolist():
        member, nodes = posterior.members[owner], draw_nodes(proposal, _NODES, generator)
        log_failure = member.log_failure(nodes.U)
        fails, log_wrong = log_failure.exp() > 0.5, log_misclassification(log_failure)
        # By the deviation of each node's state, as for the interval.
        terms = nodes.log_weights + log_wrong - (log_wrong.exp() + 0.01).log() / 2
        kept, shares = thin(terms, _DRAWN, generator)
        masses = shares * (terms.logsumexp(0) - terms[kept] + nodes.log_weights[kept]).clamp_max(0).exp()
        changes = member.sample_failures(nodes.U[kept], 1, generator)[0].to(masses) - fails[kept].to(masses)
        covs.append(min(integrate(nodes.log_weights + log_failure)[1], 1.0))
        estimates.append((nodes.log_weights[fails].exp().sum() + changes @ masses) * (1 + covs[-1] ** 2))
    return torch.stack(estimates).clamp(0, 1), sum(covs) / count
