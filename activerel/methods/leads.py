"""Following up a run that came out far lower than the model would have it.

In many inputs, a failure mode that is steeper than the known ones shows in a run or two, far out. A smooth
model bends to them and stays sure of itself. So the slope is measured beside such a run, and the plane that
it gives says where that mode would be nearest: the next run goes there.
"""

import math
from collections.abc import Generator as Coroutine
from collections.abc import Mapping

import torch
from torch import Generator, Tensor

from activerel._tensors import randn
from activerel.inputs import Inputs
from activerel.methods.audits import PATIENCE, nearest_runs
from activerel.methods.base import Runs
from activerel.methods.blind_spots import distance_that_matters, looks_safe
from activerel.models.averaging import ModelAverage
from activerel.models.predictor import FailureModel
from activerel.sampling.standard import as_run

# With fewer inputs, the probes leave no room for a mode to hide.
_FEWEST_INPUTS = 4
_LEAST_MISFIT = 0.15
# Of leads that are followed to the end, so many in a row may come to nothing.
_FRUITLESS_LEADS = 3
# A few steps show whether the model knows the slope to within this share. If so, the rest are spared.
_TRIAL_STEPS, _KNOWN_SLOPE = 2, 0.3
# In standard deviations of the inputs.
_STEP, _OVERSHOOT, _CURVATURE_ALLOWANCE = 0.5, 0.5, 1.0

_FOUND_A_MODE = (
    "A stray run led to a failure region that the model had ruled out. The output may be the least of "
    "several failure modes, and then another could still be hidden or only partly learnt. If you can, return "
    "each mode as an output of its own and set system=."
)

_Pursuit = Coroutine[Tensor, Tensor, bool]
"""Yields points to run and is sent their margins, NaN for none. Returns whether it found a new failure."""


class Leads:
    """Follows the worst misfit first, one at a time."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._fruitless_runs = inputs, 0
        self._followed: list[Tensor] = []
        self._pursuit: _Pursuit | None = None
        self.warnings: tuple[str, ...] = ()

    @property
    def is_satisfied(self) -> bool:
        return self._pursuit is None

    def plan(
        self,
        averages: Mapping[int, ModelAverage],
        belief: FailureModel,
        matters: float,
        runs: Runs,
        generator: Generator,
    ) -> None:
        """Take up a lead, if there is one and none is being followed.

        Args:
            averages: The models, by the index of their output.
            belief: A settled one. The lead is judged by it, since the lead's own runs unsettle later ones.
            matters: The probability that a failure mode must hold to be of interest.
        """
        dim = self._inputs.dim
        if self._pursuit or dim < _FEWEST_INPUTS or self._fruitless_runs >= _FRUITLESS_LEADS * (dim + 2):
            return
        worst, lead = _LEAST_MISFIT, None
        for output, average in averages.items():
            U, y, misfits = average.misfits()
            if self._followed:
                misfits = misfits * (torch.cdist(U, torch.stack(self._followed)).amin(-1) > 2 * _STEP)
            if misfits.max() > worst:
                worst, lead = float(misfits.max()), (output, U[misfits.argmax()], y[misfits.argmax()])
        if lead is not None:
            self._output, point, margin = lead
            self._followed.append(point)
            self._pursuit = self._pursue(averages[self._output], belief, matters, point, margin, generator)
            self._wanted, self._asked_at = next(self._pursuit), len(runs)

    def read(self, runs: Runs) -> None:
        while self._pursuit is not None:
            has_ended = nearest_runs(self._wanted, runs.visited)[1].all()
            if not has_ended and len(runs) <= self._asked_at + len(self._wanted) + PATIENCE:
                return
            rows, has_output = nearest_runs(self._wanted, runs.U)
            self._fruitless_runs += len(rows)
            try:
                self._wanted = self._pursuit.send(
                    runs.margins[rows, self._output].where(has_output, math.nan)
                )
                self._asked_at = len(runs)
            except StopIteration as end:
                self._pursuit = None
                # One output of a system can fail while the system holds.
                if end.value and (runs.margin[rows] <= 0).all():
                    self._fruitless_runs, self.warnings = 0, (_FOUND_A_MODE,)

    def due(self, taken: Tensor) -> Tensor:
        """The points that the lead wants, less those that have been run or asked for."""
        return taken[:0] if self._pursuit is None else self._wanted[~nearest_runs(self._wanted, taken)[1]]

    def _pursue(
        self,
        average: ModelAverage,
        belief: FailureModel,
        matters: float,
        point: Tensor,
        margin: Tensor,
        generator: Generator,
    ) -> _Pursuit:
        # The first step is towards the origin, and none leads away from it.
        axes = torch.linalg.qr(
            torch.cat([point[None], randn(len(point) - 1, len(point), generator=generator)]).T
        ).Q.T
        beside = as_run(self._inputs, point - _STEP * axes.where(axes @ point[:, None] > 0, -axes))
        expected = average.expected_changes(point, margin, beside)

        changes = expected.clone()
        changes[:_TRIAL_STEPS] = (yield beside[:_TRIAL_STEPS]) - margin
        if (changes - expected)[
            :_TRIAL_STEPS
        ].square().nanmean() > _KNOWN_SLOPE**2 * expected.square().mean():
            changes[_TRIAL_STEPS:] = (yield beside[_TRIAL_STEPS:]) - margin
        slope = torch.linalg.pinv(beside - point) @ expected.where(changes.isnan(), changes)

        downhill, distance = -slope / slope.norm(), float((margin - slope @ point) / slope.norm())
        reach = distance_that_matters(matters)
        if not distance < reach + _CURVATURE_ALLOWANCE:
            return False
        nearest = (min(max(distance, 0.0), reach) + _OVERSHOOT) * downhill
        if not looks_safe(belief, nearest[None]):
            return False
        # A curved mode tilts the plane too far, and then the truth lies on the way back to the lead.
        for share in (0.0, 0.4):
            target = nearest + share * (point - (point @ downhill) * downhill)
            if (yield as_run(self._inputs, target[None])) <= 0:
                return bool(looks_safe(belief, target[None]))
        return False
