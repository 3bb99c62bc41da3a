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
from activerel.inputs import Inputs
from activerel.methods.base import Runs
from activerel.models.predictor import FailureModel
from activerel.sampling.standard import as_run

NEGLIGIBLE_PF = 1e-14
_PER_KIND = 150
_WORTH_A_RUN = 0.02


class BlindSpots:
    """Four kinds of direction: along one input, across a few, across all, and beside a known region."""

    def __init__(self, inputs: Inputs, generator: Generator) -> None:
        self._inputs, dim = inputs, inputs.dim
        few, general, tilts = randn(3, _PER_KIND, dim, generator=generator)
        index = torch.arange(_PER_KIND, device=few.device)
        few *= rand(_PER_KIND, dim, generator=generator).argsort(-1) < 2 + index[:, None] % 2
        axes = torch.eye(dim, dtype=few.dtype, device=few.device)
        self._fixed = normalize(
            torch.cat([torch.cat([axes, -axes])[index % (2 * dim)], few, general]), dim=-1
        )
        self._tilts = normalize(tilts, dim=-1) * (0.6 + rand(_PER_KIND, 1, generator=generator))

    def _directions(self, regions: Tensor) -> Tensor:
        """Modes that share a load point the same way, so the neighbours of known ones are suspects."""
        known = normalize(regions[regions.norm(dim=-1) >= regions.norm(dim=-1).max() / 10], dim=-1)
        known = known.repeat(_PER_KIND, 1)[:_PER_KIND]
        return torch.cat([self._fixed, normalize(known + self._tilts, dim=-1)])

    def probes(
        self, belief: FailureModel, runs: Runs, regions: Tensor, matters: float, q: int, pending: Tensor
    ) -> Tensor:
        """Up to `q` points, while each refutes enough half-spaces that hold the probability `matters`.

        `regions` are `k x d` centres of the failure regions that the belief knows of.
        """
        distance = distance_that_matters(matters)
        directions = self._directions(regions)
        witnesses = torch.cat([runs.U[runs.margin > 0], runs.crashed, pending])
        suspects = directions[~(directions @ witnesses.T >= distance).any(-1)]
        if len(suspects) < _WORTH_A_RUN * len(directions):
            return suspects[:0]
        suspects = suspects[looks_safe(belief, distance * suspects)]

        # Farther probes see more, but no single input is pushed much past the distance that matters.
        farthest = min(max(0.9 * math.sqrt(directions.shape[-1]), 1.1), 3.0)
        rays = torch.cat([1.1 * suspects, (1.1 + farthest) / 2 * suspects, farthest * suspects])
        flanks = directions[-_PER_KIND:] + (farthest - 1) * normalize(self._tilts, dim=-1)
        candidates = (distance * torch.cat([rays, flanks])).clamp(-distance - 1, distance + 1)
        candidates = as_run(self._inputs, candidates)
        untried = torch.cdist(candidates, runs.visited).amin(-1) > 0.1 * distance
        candidates = candidates[untried & looks_safe(belief, candidates)]
        refutes = candidates @ suspects.T >= distance
        chosen = candidates[:0]
        while len(chosen) < q and len(candidates):
            count, best = refutes.sum(-1).max(0)
            if count < _WORTH_A_RUN * len(directions):
                break
            chosen, refutes = torch.cat([chosen, candidates[best][None]]), refutes & ~refutes[best]
        return chosen


def distance_that_matters(probability: float) -> float:
    """From the origin to a half-space that holds this probability."""
    return -float(ndtri(min(max(probability, NEGLIGIBLE_PF), 0.1)))


def looks_safe(belief: FailureModel, U: Tensor) -> Tensor:
    return belief.log_failure(U) < -math.log(2)
