"""An importance sampling estimate from any source of nodes, in bounded memory."""

import math
from collections.abc import Callable

import torch

from activerel.estimators.subset import log_indicator
from activerel.estimators.target import Estimate, Margin, lognormal_interval
from activerel.sampling.nodes import Nodes, integrate

_VALUES_AT_ONCE = 2**20


def estimate_in_blocks(draw: Callable[[int], Nodes], margin: Margin, samples: int) -> Estimate:
    """`draw(n)` gives `n` independent nodes."""
    blocks, terms = math.ceil(samples * margin.dim / _VALUES_AT_ONCE), []
    for block in range(blocks):
        nodes = draw((samples + block) // blocks)
        terms.append(nodes.log_weights + log_indicator(margin(nodes.U) <= 0) - math.log(blocks))
    pf, cov = integrate(torch.cat(terms))
    interval = lognormal_interval(pf, cov) if pf > 0 else (0.0, 1.0)
    return Estimate(min(pf, 1.0), cov, interval, margin.n_evaluations)
