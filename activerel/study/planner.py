"""The next points of a study, in standard normal space."""

import torch
from torch import Generator, Tensor

from activerel.inputs import Inputs
from activerel.inputs.standard import as_run
from activerel.methods.base import Learner
from activerel.sampling.designs import farthest_points

_SAME_POINT = 1e-7


def proposals(learner: Learner, q: int, visited: Tensor, pending: Tensor, generator: Generator) -> Tensor:
    """Up to `q` of the method's points."""
    chosen = pending[:0]
    while len(chosen) < q:
        out = torch.cat([pending, chosen])
        proposed = learner.propose(q - len(chosen), out, generator)
        proposed = new_among(proposed, torch.cat([visited, out]), learner.context.problem.inputs)
        if not len(proposed):
            break
        chosen = torch.cat([chosen, proposed])
    return chosen


def made_up_to(q: int, chosen: Tensor, learner: Learner, taken: Tensor, generator: Generator) -> Tensor:
    """The chosen points, and space-filling ones for any shortfall."""
    if len(chosen) >= q:
        return chosen
    spare = learner.design(q + 50, generator)
    return torch.cat([chosen, farthest_points(spare, torch.cat([taken, chosen]), q - len(chosen))])


def new_among(U: Tensor, taken: Tensor, inputs: Inputs) -> Tensor:
    """The points that do not repeat a taken one, once rounded as the simulator would get them."""
    if not len(taken) or not len(U):
        return U
    rounded = as_run(inputs, U)
    # Distances by matrix product are far faster, but too coarse for more than finding the nearest.
    nearest = taken[torch.cdist(rounded, taken).argmin(-1)]
    return U[(rounded - nearest).abs().amax(-1) > _SAME_POINT]
