"""Looking, without a model, where a failure region could hide.

A model that has seen only one failure mode is sure that there is no other. But a further mode that matters
must fail something like a half-space at a known distance from the origin, and one safe run inside that
half-space refutes it. So directions are drawn at random, and probes go where they refute the most.
"""

import math

import torch
from scipy.special import ndtri
from torch import Generator, Tensor
from torch.nn.functional import normalize

from activerel._tensors import rand, randn
from activerel.data import Dataset
from activerel.inputs import Inputs
from activerel.inputs.standard import as_run
from activerel.models.interfaces import Posterior
from activerel.sampling.designs import gaps_to

NEGLIGIBLE_PF = 1e-14
_PER_KIND = 150
# Of the four kinds together. A mode that turns on a single input is so common that it is always worth a run.
_WORTH_A_RUN = 0.02 * 4 * _PER_KIND
_NEAREST = 1.1


class HalfSpaceExploration:
    """Four kinds of direction: along one input, across a few, across all, and beside a known region."""

    def __init__(self, inputs: Inputs, generator: Generator) -> None:
        self._inputs, dim = inputs, inputs.dim
        few, general, tilts = randn(3, _PER_KIND, dim, generator=generator)
        index = torch.arange(_PER_KIND, device=few.device)
        few *= rand(_PER_KIND, dim, generator=generator).argsort(-1) < 2 + index[:, None] % 2
        # In random order and with random signs, so that a group of them seldom adds up to a known failure.
        axes = torch.diag(general[0].sign())[general[1].argsort()]
        self._fixed = normalize(torch.cat([axes, -axes, few, general]), dim=-1)
        self._worth = few.new_ones(2 * dim + 3 * _PER_KIND)
        self._worth[: 2 * dim] = max(_PER_KIND / (2 * dim), _WORTH_A_RUN)
        self._tilts = normalize(tilts, dim=-1) * (0.6 + rand(_PER_KIND, 1, generator=generator))

    def _directions(self, regions: Tensor) -> Tensor:
        """Modes that share a load point the same way, so the neighbours of known ones are suspects."""
        known = normalize(regions[regions.norm(dim=-1) >= regions.norm(dim=-1).max() / 10], dim=-1)
        known = known.repeat(_PER_KIND, 1)[:_PER_KIND]
        return torch.cat([self._fixed, normalize(known + self._tilts, dim=-1)])

    def probes(
        self, posterior: Posterior, runs: Dataset, regions: Tensor, matters: float, q: int, pending: Tensor
    ) -> Tensor:
        """Up to `q` points, while each refutes enough half-spaces that hold the probability `matters`.

        `regions` are `k x d` centres of the failure regions that the belief knows of.
        """
        distance = distance_that_matters(matters)
        directions = self._directions(regions)
        is_axis = torch.arange(len(directions), device=directions.device) < 2 * self._inputs.dim
        crashes = directions @ runs.crashed.T >= distance
        # A crash with several inputs far out says nothing of any one of them. Each must then go alone.
        is_tainted = is_axis & crashes.any(-1)
        crashes &= ~is_axis[:, None] | _is_lone(runs.crashed, distance)
        is_refuted = (directions @ torch.cat([runs.U[runs.margin > 0], pending]).T >= distance).any(-1)
        rows = (~is_refuted & ~crashes.any(-1)).nonzero()[:, 0]
        if self._worth[rows].sum() < _WORTH_A_RUN:
            return directions[:0]
        rows = rows[looks_safe(posterior, distance * directions[rows])]
        suspects, worth, dim = directions[rows], self._worth[rows], self._inputs.dim

        # Farther probes see more, but no single input is pushed much past the distance that matters.
        farthest = min(max(0.9 * math.sqrt(dim), _NEAREST), 3.0)
        rays = torch.cat([_NEAREST * suspects, (_NEAREST + farthest) / 2 * suspects, farthest * suspects])
        group_size = int((farthest / _NEAREST) ** 2)
        groups = _NEAREST * _in_groups(suspects[(is_axis & ~is_tainted)[rows]], group_size)
        flanks = directions[-_PER_KIND:] + (farthest - 1) * normalize(self._tilts, dim=-1)
        candidates = (distance * torch.cat([rays, flanks, groups])).clamp(-distance - 1, distance + 1)
        candidates = as_run(self._inputs, candidates)
        untried = gaps_to(candidates, runs.visited) > 0.1 * distance
        candidates = candidates[untried & looks_safe(posterior, candidates)]
        refutes = candidates @ suspects.T >= distance
        refutes &= ~is_tainted[rows] | _is_lone(candidates, distance)[:, None]
        chosen = candidates[:0]
        while len(chosen) < q and len(candidates):
            gain, best = (refutes * worth).sum(-1).max(0)
            if gain < _WORTH_A_RUN:
                break
            chosen, refutes = torch.cat([chosen, candidates[best][None]]), refutes & ~refutes[best]
        return chosen


def _is_lone(U: Tensor, distance: float) -> Tensor:
    return (U.abs() >= distance).sum(-1) == 1


def _in_groups(axes: Tensor, size: int) -> Tensor:
    """Sums of consecutive axes, of this many and of half as many: one run then tests each of them."""
    sums = torch.cat([axes, axes]).cumsum(0)
    sizes = sorted({min(size, len(axes)), min(size // 2, len(axes))} - {0, 1})
    return torch.cat([axes[:0], *(sums[k : k + len(axes)] - sums[: len(axes)] for k in sizes)])


def distance_that_matters(probability: float) -> float:
    """From the origin to a half-space that holds this probability."""
    return -float(ndtri(min(max(probability, NEGLIGIBLE_PF), 0.1)))


def looks_safe(posterior: Posterior, U: Tensor) -> Tensor:
    return posterior.log_failure(U) < -math.log(2)
