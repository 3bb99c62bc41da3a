"""Points that a study must run before it may stop, whatever its method believes."""

import torch
from torch import Generator, Tensor

from activerel._tensors import randn
from activerel.data import Dataset
from activerel.sampling.designs import gaps_to

_ORDINARY_POINTS = 8
_SAME_POINT = 1e-2


def owed_points(design: Tensor, runs: Dataset, pending: Tensor, generator: Generator) -> Tensor:
    """What the runs leave out of the initial design, and ordinary points as long as every run has failed.

    The user's own runs stand in for the design only where they are about as dense as it is: a model of runs
    from one corner, or from a sweep of one input, is sure of itself everywhere else. And a wide design can
    fail throughout while the bulk of the inputs is safe.
    """
    taken = torch.cat([runs.visited, pending])
    gaps = gaps_to(design, taken)
    spacing = torch.cdist(design, design).fill_diagonal_(torch.inf).amin(-1)
    is_sweep = (runs.visited.std(0) < 0.1 * design.std(0)).any()
    owed = design[gaps > (_SAME_POINT if is_sweep else spacing)]
    if (runs.margin > 0).any():
        return owed
    ordinary = randn(_ORDINARY_POINTS, design.shape[-1], generator=generator)
    ordinary[0] = 0
    return torch.cat([owed, ordinary[gaps_to(ordinary, taken) > _SAME_POINT]])
