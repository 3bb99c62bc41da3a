"""Exploration: looking, without a model, where a failure region could hide."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from scipy.special import log_ndtr
from torch import Generator, Tensor
from torch.nn.functional import normalize

from activerel._options import count, number
from activerel._tensors import rand, randn
from activerel.data import HIGH_DIMENSION, SAME_POINT, Context, Purpose, Query
from activerel.sampling.atoms import switches_together
from activerel.sampling.designs import gaps_to
from activerel.stopping.base import (
    NOT_MET,
    UNSEEN_MODES,
    Assessment,
    StoppingCriterion,
    StoppingOptions,
    distance_that_matters,
    looks_safe,
)
from activerel.stopping.groups import GroupExploration

# Candidates are aimed along no more directions than this, besides the inputs' own.
_MOST_AIMS = 480


@dataclass(frozen=True, kw_only=True)
class Exploration(StoppingOptions):
    """Runs must rule out the other failure modes that would matter.

    A model that has seen one mode is sure that there is no other. But a further one that holds `rtol * pf`
    fails something like a half-space at a known distance from the origin, and one safe run inside that
    half-space refutes it. Directions of four kinds are drawn: along one input, across a few, across all, and
    beside a known region. Runs go where they refute the most. Any two or three switches, inputs that usually
    have one value, must also have been seen to act together, if that is likely enough to matter.

    Args:
        directions: The number of each kind.
        least_share: A run must refute this share of them all. One along a single input is always worth a run.
        start_misclassified: Runs begin once the misclassified probability is below this share of pf, since
            they teach the model too. At zero they wait until all else is met.
        nearest: A run lies at least so many times as far out as the half-space.
        farthest: And at most so many, or `0.9 sqrt(d)` for `d` inputs if that is less.
        overlap: A direction counts if it looks safe so many deviations short of the half-space, since a mode
            that overlaps a known one can still reach out beyond it.
        curvature: A mode across several inputs may bend away by this times the mean square of the other
            coordinates, over its distance. A run must lie so much deeper in its half-space.
        least_groups: With more than 20 inputs, they are tried in groups instead, in about so many runs.
            Of the other settings, only `start_misclassified`, `nearest` and `overlap` then apply.
    """

    name: ClassVar[str] = "exploration"
    directions: int = count(250, minimum=2)
    least_share: float = number(0.005, 0, 1)
    start_misclassified: float = number(0.3, -math.inf)
    nearest: float = number(1.1, 1)
    farthest: float = number(4.0, 1)
    overlap: float = number(0.8, -math.inf)
    curvature: float = number(0.3, -math.inf)
    least_groups: int = count(24, minimum=0)

    def start(self, context: Context, generator: Generator) -> StoppingCriterion:
        if context.dim > HIGH_DIMENSION:
            return GroupExploration(self, context)
        return ExplorationCriterion(self, context, generator)


LIGHT_EXPLORATION = Exploration(directions=150, least_share=0.02, farthest=3.0, overlap=0.0, curvature=0.0)
"""For the published methods, which are to stay near their papers' counts of runs."""


class ExplorationCriterion(StoppingCriterion):
    unseen, needless_for, unsaved = UNSEEN_MODES, (NOT_MET,), ("_context",)

    def __init__(
        self, options: Exploration, context: Context, generator: Generator, radius: float = math.inf
    ) -> None:
        """No run lies farther from the origin than `radius`."""
        self._options, self._context, self._radius = options, context, radius
        self._next = torch.empty(0, context.dim, dtype=torch.float64, device=context.device)
        self._least_weight = options.least_share * 4 * options.directions
        per_kind, dim = options.directions, context.dim
        few, general, tilts = randn(3, per_kind, dim, generator=generator)
        index = torch.arange(per_kind, device=few.device)
        few *= rand(per_kind, dim, generator=generator).argsort(-1) < 2 + index[:, None] % 2
        # In random order and with random signs, so that a group of them seldom adds up to a known failure.
        axes = torch.diag(general[0].sign())[general[1].argsort()]
        together, self._log_chances = switches_together(context.space, few.device)
        self._fixed = normalize(torch.cat([axes, -axes, together, few, general]), dim=-1)
        self._weights = few.new_ones(len(self._fixed) + per_kind)
        self._weights[: 2 * dim] = max(per_kind / (2 * dim), self._least_weight)
        self._weights[2 * dim : 2 * dim + len(together)] = self._least_weight
        self._tilts = normalize(tilts, dim=-1) * (0.6 + rand(per_kind, 1, generator=generator))

    def _beside(self, regions: Tensor) -> Tensor:
        """Directions near the `k x d` centres of known regions, as are modes that share a load."""
        if not len(regions):
            return normalize(self._tilts, dim=-1)
        known = normalize(regions[regions.norm(dim=-1) >= regions.norm(dim=-1).max() / 10], dim=-1)
        return normalize(known.repeat(len(self._tilts), 1)[: len(self._tilts)] + self._tilts, dim=-1)

    def update(self, state: Assessment, generator: Generator) -> None:
        is_due = state.done or state.estimate.misclassified < self._options.start_misclassified
        self._next = self._choose(state.on_rarer_side(), 1, self._next[:0]) if is_due else self._next[:0]
        self.is_met = is_due and not len(self._next)

    def wants_a_run(self, state: Assessment) -> bool:
        return len(self._choose(state, 1, self._next[:0])) > 0

    def queries(self, state: Assessment, q: int, pending: Tensor) -> Query:
        is_chosen = not len(self._next) or (q == 1 and not len(pending))
        return Query(
            self._next if is_chosen else self._choose(state.on_rarer_side(), q, pending), Purpose.EXPLORE
        )

    def _refutes(self, U: Tensor, directions: Tensor, distance: float, is_axis: Tensor) -> Tensor:
        """`runs x directions`. A mode that curves away is narrower than its half-space.

        A run at radius `r` must lie at least `t = distance + bend (r^2 - t^2)` along it.
        """
        bend = self._options.curvature / distance / max(U.shape[-1] - 1, 1)
        reach = distance + bend * U.square().sum(-1, keepdim=True)
        depth = 2 * reach / (1 + (1 + 4 * bend * reach).clamp_min(0).sqrt())
        return (
            torch.where(is_axis, distance, depth) - self._shortfall(directions, distance) <= U @ directions.T
        )

    def _shortfall(self, directions: Tensor, distance: float) -> Tensor | float:
        """How far short of each half-space its nearest point falls, once moved to its cell's middle."""
        space = self._context.space
        if not space.has_atoms:
            return 0.0
        return distance + SAME_POINT - (space.as_run(distance * directions) * directions).sum(-1)

    def _choose(self, state: Assessment, q: int, pending: Tensor) -> Tensor:
        """Up to `q` points, for as long as each refutes enough of the half-spaces that look safe."""
        data, nearest, dim = state.data, self._options.nearest, state.data.space.dim
        # Within a radius, the half-spaces are brought in as far as a run can still reach them.
        distance = min(distance_that_matters(state), 0.999 * self._radius / nearest)
        known = data.failures if len(data.failures) else data.visited
        beside = self._beside(known if state.proposal is None else state.proposal.means)
        directions = torch.cat([self._fixed, beside])
        # Switches that act together are treated as one input.
        is_axis = torch.arange(len(directions), device=directions.device) < 2 * dim + len(self._log_chances)
        crashes = (data.crashed @ directions.T >= distance - self._shortfall(directions, distance)).T
        # A crash with several inputs far out says nothing of any one of them. Each must then go alone.
        goes_alone = is_axis & crashes.any(-1)
        crashes &= ~is_axis[:, None] | _is_lone(data.crashed, distance)
        # A pending run that is expected to fail will refute nothing.
        hopeful = pending[looks_safe(state.posterior, pending)] if len(pending) else pending
        safe = torch.cat([data.U[data.margin > 0], hopeful])
        is_refuted = self._refutes(safe, directions, distance, is_axis).any(0)
        is_refuted[2 * dim : 2 * dim + len(self._log_chances)] |= self._log_chances < log_ndtr(-distance)
        rows = (~is_refuted & ~crashes.any(-1)).nonzero()[:, 0]
        if self._weights[rows].sum() < self._least_weight:
            return pending[:0]
        rows = rows[looks_safe(state.posterior, (distance - self._options.overlap) * directions[rows])]
        left, weights = directions[rows], self._weights[rows]

        # Farther runs refute more, but no single input is pushed much past the distance that matters.
        farthest = max(min(0.9 * math.sqrt(dim), self._options.farthest), nearest)
        aims = torch.cat([left[is_axis[rows]], left[~is_axis[rows]][:: 1 + len(left) // _MOST_AIMS]])
        rays = torch.cat([nearest * aims, (nearest + farthest) / 2 * aims, farthest * aims])
        groups = nearest * _in_groups(left[(is_axis & ~goes_alone)[rows]], int((farthest / nearest) ** 2))
        flanks = beside + (farthest - 1) * normalize(self._tilts, dim=-1)
        candidates = (distance * torch.cat([rays, flanks, groups])).clamp(-distance - 1, distance + 1)
        candidates = data.space.as_run(candidates)
        is_open = gaps_to(candidates, data.visited) > 0.1 * distance
        is_open &= candidates.norm(dim=-1) <= self._radius
        candidates = candidates[is_open]
        refutes = self._refutes(candidates, left, distance, is_axis[rows])
        refutes &= ~goes_alone[rows] | _is_lone(candidates, distance)[:, None]
        # The model costs most, so it is asked only about the points that would be worth a run.
        useful = (refutes.to(weights) @ weights >= self._least_weight).nonzero()[:, 0]
        useful = useful[looks_safe(state.posterior, candidates[useful])] if len(useful) else useful
        candidates, refutes = candidates[useful], refutes[useful]
        chosen = candidates[:0]
        while len(chosen) < q and len(candidates):
            gain, best = (refutes.to(weights) @ weights).max(0)
            if gain < self._least_weight:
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
