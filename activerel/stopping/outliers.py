"""Following up the runs that came out far lower than the surrogate predicts."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from activerel._options import count, number
from activerel._state import stored
from activerel._tensors import randn
from activerel.data import Context, Dataset, Purpose, Query
from activerel.stopping.base import Assessment, StoppingCriterion, StoppingOptions
from activerel.stopping.exploration import ExplorationCriterion, distance_that_matters, looks_safe
from activerel.surrogates.outliers import Outlier

_FOUND_A_MODE = (
    "A stray run led to a failure region that the model had ruled out. The output may be the least of "
    "several failure modes, and then another could still be hidden or only partly learnt. If you can, return "
    "each mode as an output of its own and set system=."
)
# In standard deviations: a run this near to a wanted point will do, and a twin lies this far off.
_NEAR_ENOUGH, _TWIN_GAP = 0.15, 0.01


@stored
@dataclass(frozen=True, kw_only=True)
class Outliers(StoppingOptions):
    """Before a stop, a design-point step is taken from each residual outlier, the worst first.

    With many inputs, a mode that is steeper than the known ones shows only in a run or two, far out. A smooth
    model bends to them, or they make a piece of unknown slope, and either way the model stays sure of itself.
    So the slope there is measured by runs, and if the tangent plane comes near enough to the origin to
    matter, a run goes just beyond its nearest point.

    Args:
        fewest_inputs: With fewer, exploration leaves no room for a mode to hide, and this does nothing.
        least_misfit: A run is an outlier if `(e / g0) (e / s)` exceeds this, with `e` its shortfall from the
            prediction, `s` that prediction's deviation, and `g0` the margin at the median point.
        at_once: So many are taken up together, so that a batch need not wait for each in turn.
        fruitless_steps: The search ends after this many times `d + 2` runs in a row without a new failure.
        step: The distance, in deviations, over which the slope is measured.
        trial_runs: So many runs test the model's own slope. If it holds, the others are spared.
        slope_tolerance: It holds if it is right to within this share.
        curvature_allowance: A plane that lies up to so many deviations too far out still matters.
        overshoot: How far beyond the plane the run goes.
        patience: When a run has not come back after so many others, a twin is asked for. Either will do.
    """

    name: ClassVar[str] = "outliers"
    fewest_inputs: int = count(4)
    least_misfit: float = number(0.15)
    at_once: int = count(4)
    fruitless_steps: int = count(3)
    step: float = number(0.5, 2 * _NEAR_ENOUGH)
    trial_runs: int = count(2)
    slope_tolerance: float = number(0.3)
    curvature_allowance: float = number(1.0)
    overshoot: float = number(0.5)
    patience: int = count(20)

    def start(self, context: Context, generator: Generator) -> StoppingCriterion:
        return _OutlierCriterion(self)


class _OutlierCriterion(StoppingCriterion):
    unseen = ExplorationCriterion.unseen

    def __init__(self, options: Outliers) -> None:
        self._options, self._fruitless_runs = options, 0
        self._open: list[_DesignPointStep] = []
        self._ended: list[Tensor] = []

    def update(self, state: Assessment, generator: Generator) -> None:
        for step in self._open:
            step.read(state.data)
        if ended := [step for step in self._open if not len(step.wanted)]:
            self._ended += [step.point for step in ended]
            self._fruitless_runs += sum(step.spent for step in ended)
            if any(step.found_failure for step in ended):
                self._fruitless_runs, self.warnings = 0, (_FOUND_A_MODE,)
            # What was learnt may explain the outliers that have not begun. If not, they are taken up again.
            self._open = [step for step in self._open if step.spent and len(step.wanted)]
        options, dim = self._options, state.data.space.dim
        may_go_on = self._fruitless_runs < options.fruitless_steps * (dim + 2)
        has_slopes = dim >= options.fewest_inputs and not state.data.space.is_discrete
        if state.done and may_go_on and has_slopes and not self._open:
            self._take_up(state, generator)
        self.is_met = not self._open

    def _take_up(self, state: Assessment, generator: Generator) -> None:
        options = self._options
        outliers = [
            (output, run) for output, fit in enumerate(state.surrogate.fits) for run in fit.outliers()
        ]
        for output, run in sorted(outliers, key=lambda outlier: -outlier[1].misfit):
            if run.misfit <= options.least_misfit or len(self._open) == options.at_once:
                break
            starts = [*self._ended, *(step.point for step in self._open)]
            point = state.surrogate.context.model_space.to_original(run.point)
            if all((point - other).norm() > 2 * options.step for other in starts):
                self._open.append(_DesignPointStep(options, state, output, run, generator))

    def queries(self, state: Assessment, q: int, pending: Tensor) -> Query:
        U = torch.cat([pending[:0], *(step.missing(state.data) for step in self._open)])
        return Query(U[state.data.is_new(U, pending)][:q], Purpose.OUTLIER)


@stored
class _DesignPointStep:
    """From one run of one output, in three stages: trial runs, the rest of the slope, and the design point.

    It is judged by the settled `state` that it began with, since its own runs unsettle later ones.

    Attributes:
        wanted: The points of the present stage; none once it has ended.
    """

    def __init__(
        self, options: Outliers, state: Assessment, output: int, run: Outlier, generator: Generator
    ) -> None:
        inputs = state.surrogate.context.model_space
        point, margin = inputs.to_original(run.point), run.margin
        self._options, self._output, self.point, self._margin = options, output, point, margin
        self._settled, self._reach = state.surrogate, distance_that_matters(state)
        others = randn(len(point) - 1, len(point), generator=generator)
        axes = torch.linalg.qr(torch.cat([point[None], others]).T).Q.T
        # The first run is towards the origin, and the others are across that.
        steps = options.step * (axes if axes[0] @ point > 0 else -axes)
        self._beside = state.data.space.as_run(point - steps)
        self._expected = run.expected_changes(inputs.from_original(self._beside))
        self._found, self._targets = margin + self._expected, self._beside[:0]
        self.wanted, self._asked_at = self._beside[: options.trial_runs].clone(), len(state.data)
        self.spent, self.found_failure = 0, False

    def read(self, data: Dataset) -> None:
        """Go through every stage whose runs are all in."""
        while len(self.wanted) and ((rows := data.find(self.wanted, _NEAR_ENOUGH)) >= 0).all():
            crashes = torch.full_like(data.crashed[:, 0], math.nan)
            margins = torch.cat([data.margins[:, self._output], crashes])[rows]
            if not len(self._targets):
                wanted = self._read_slope(data.visited[rows], margins)
            elif margins <= 0:
                # One output of a system can fail while the system holds.
                self.found_failure = bool(
                    data.failed[rows] & looks_safe(self._settled.posterior, self._targets[:1])
                )
                wanted = self._targets[:0]
            else:
                self._targets = self._targets[1:]
                wanted = self._targets[:1]
            self.wanted = data.space.as_run(wanted) if len(self._targets) else wanted
            self._asked_at = len(data)
            self.spent += len(rows)

    def _read_slope(self, points: Tensor, margins: Tensor) -> Tensor:
        """Take in runs beside the outlier, with NaN for a crash. Returns the next points."""
        options, point, expected, end = self._options, self.point, self._expected, self.spent + len(points)
        self._beside[self.spent : end], self._found[self.spent : end] = points, margins
        changes = self._found - self._margin
        error = (changes - expected)[:end].square().nanmean()
        if end < len(point) and error > options.slope_tolerance**2 * expected.square().mean():
            return self._beside[end:].clone()
        slope = torch.linalg.pinv(self._beside - point) @ expected.where(changes.isnan(), changes)
        downhill, distance = -slope / slope.norm(), float((self._margin - slope @ point) / slope.norm())
        nearest = (min(max(distance, 0.0), self._reach) + options.overshoot) * downhill
        if distance < self._reach + options.curvature_allowance and looks_safe(
            self._settled.posterior, nearest[None]
        ):
            # A curved mode tilts the plane too far, and then the truth lies on the way back to the run.
            self._targets = torch.stack([nearest, nearest + 0.4 * (point - (point @ downhill) * downhill)])
        return self._targets[:1]

    def missing(self, data: Dataset) -> Tensor:
        """The wanted points that no run answers. Those long overdue are moved, and so are asked for again."""
        missing = self.wanted[data.find(self.wanted, _NEAR_ENOUGH) < 0]
        twins = ((len(data) - self._asked_at) // (self._options.patience + len(self.wanted))).bit_length()
        return data.space.as_run(missing - twins * _TWIN_GAP * normalize(missing, dim=-1))
