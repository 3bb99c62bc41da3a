"""Measuring the slope beside one run, and going to where its tangent plane is nearest to the origin."""

import math
from collections.abc import Generator as Coroutine

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from activerel._tensors import randn
from activerel.data import Dataset
from activerel.inputs import Inputs
from activerel.inputs.standard import as_run
from activerel.models.interfaces import Posterior
from activerel.sampling.designs import gaps_to
from activerel.stopping.exploration import distance_that_matters, looks_safe
from activerel.stopping.validation import PATIENCE
from activerel.surrogates.averaging import ModelAverage

# A few steps show whether the model knows the slope to within this share. If so, the rest are spared.
_TRIAL_STEPS, _KNOWN_SLOPE = 2, 0.3
# In standard deviations of the inputs.
STEP = 0.5
_OVERSHOOT, _CURVATURE_ALLOWANCE, _CLOSE_ENOUGH, _TWIN_GAP = 0.5, 1.0, 0.15, 0.01

Plan = Coroutine[Tensor, tuple[Tensor, Tensor], bool]
"""Yields points, and is sent them as run with their margins, NaN for a crash. True if it found failure."""


def follow_slope(
    inputs: Inputs,
    average: ModelAverage,
    posterior: Posterior,
    matters: float,
    point: Tensor,
    margin: Tensor,
    generator: Generator,
) -> Plan:
    """From a run of the output that `average` models, to a failure that `belief` rules out."""
    others = randn(inputs.dim - 1, inputs.dim, generator=generator)
    axes = torch.linalg.qr(torch.cat([point[None], others]).T).Q.T
    # The first step is towards the origin, and the others are across that.
    beside = as_run(inputs, point - STEP * (axes if axes[0] @ point > 0 else -axes))
    expected = average.expected_changes(point, margin, beside)

    found, trial, rest = margin + expected, slice(_TRIAL_STEPS), slice(_TRIAL_STEPS, None)
    beside[trial], found[trial] = yield beside[trial].clone()
    error = (found - margin - expected)[trial].square().nanmean()
    if error > _KNOWN_SLOPE**2 * expected.square().mean():
        beside[rest], found[rest] = yield beside[rest].clone()
    slope = torch.linalg.pinv(beside - point) @ expected.where(found.isnan(), found - margin)

    downhill, distance = -slope / slope.norm(), float((margin - slope @ point) / slope.norm())
    reach = distance_that_matters(matters)
    if not distance < reach + _CURVATURE_ALLOWANCE:
        return False
    nearest = (min(max(distance, 0.0), reach) + _OVERSHOOT) * downhill
    if not looks_safe(posterior, nearest[None]):
        return False
    # A curved mode tilts the plane too far, and then the truth lies on the way back to the run.
    for share in (0.0, 0.4):
        target = nearest + share * (point - (point @ downhill) * downhill)
        _, outcome = yield as_run(inputs, target[None])
        if outcome <= 0:
            return bool(looks_safe(posterior, target[None]))
    return False


class DesignPointStep:
    """Carries out a plan for one output, as the runs that it wants come back in any order."""

    def __init__(self, plan: Plan, output: int, inputs: Inputs, runs: Dataset) -> None:
        self._plan, self._output, self._inputs = plan, output, inputs
        self._wanted, self._asked_at = next(plan), len(runs)
        self.spent, self.has_ended, self.found_failure = 0, False, False

    def read(self, runs: Dataset) -> None:
        while not self.has_ended and gaps_to(self._wanted, runs.visited).max() < _CLOSE_ENOUGH:
            gaps, rows = torch.cdist(self._wanted, runs.U).min(-1)
            has_output = gaps < _CLOSE_ENOUGH
            points = runs.U[rows].where(has_output[:, None], self._wanted)
            margins = runs.margins[rows, self._output].where(has_output, math.nan)
            self.spent += len(rows)
            try:
                self._wanted, self._asked_at = self._plan.send((points, margins)), len(runs)
            except StopIteration as end:
                # One output of a system can fail while the system holds.
                self.has_ended, self.found_failure = True, end.value and bool(runs.margin[rows].max() <= 0)

    def due(self, runs: Dataset, pending: Tensor) -> Tensor:
        """The points to ask for. One that is long overdue gets a twin, and whichever ends first counts."""
        missing = self._wanted[gaps_to(self._wanted, runs.visited) >= _CLOSE_ENOUGH]
        twins = ((len(runs) - self._asked_at) // (PATIENCE + len(self._wanted))).bit_length()
        missing = as_run(self._inputs, missing - twins * _TWIN_GAP * normalize(missing, dim=-1))
        return missing[gaps_to(missing, pending) > _TWIN_GAP / 2]
