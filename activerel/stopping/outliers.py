"""Following up the runs that came out far lower than the model would have it.

In many inputs, a failure mode that is steeper than the known ones shows in a run or two, far out. A smooth
model bends to them and stays sure of itself, so they are followed without it.
"""

from collections.abc import Mapping

import torch
from torch import Generator, Tensor

from activerel.data import Dataset
from activerel.inputs import Inputs
from activerel.models.interfaces import Posterior
from activerel.sampling.designs import gaps_to
from activerel.stopping.design_point_step import STEP, DesignPointStep, follow_slope
from activerel.surrogates.averaging import ModelAverage

# With fewer inputs, the probes leave no room for a mode to hide.
_FEWEST_INPUTS = 4
_LEAST_MISFIT = 0.15
# Several are taken up together, so that a batch need not wait for each in turn.
_AT_ONCE = 4
# The runs that may come to nothing in a row: what this many leads cost if followed to the end.
_FRUITLESS_LEADS = 3

_FOUND_A_MODE = (
    "A stray run led to a failure region that the model had ruled out. The output may be the least of "
    "several failure modes, and then another could still be hidden or only partly learnt. If you can, return "
    "each mode as an output of its own and set system=."
)


class OutlierCriterion:
    """Follows the worst misfits first."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._fruitless_runs = inputs, 0
        self._open: list[tuple[Tensor, DesignPointStep]] = []
        self.followed: list[Tensor] = []
        self.warnings: tuple[str, ...] = ()

    @property
    def is_satisfied(self) -> bool:
        return not self._open

    def plan(
        self,
        averages: Mapping[int, ModelAverage],
        posterior: Posterior,
        matters: float,
        runs: Dataset,
        generator: Generator,
    ) -> None:
        """Take up leads, if there are any and none is being followed.

        Args:
            averages: The models, by the index of their output.
            belief: A settled one. The leads are judged by it, since their own runs unsettle later ones.
            matters: The probability that a failure mode must hold to be of interest.
        """
        dim = self._inputs.dim
        if self._open or dim < _FEWEST_INPUTS or self._fruitless_runs >= _FRUITLESS_LEADS * (dim + 2):
            return
        leads = []
        for output, average in averages.items():
            U, y, misfits = average.misfits()
            rows = (misfits > _LEAST_MISFIT).nonzero()[:, 0]
            leads += [
                (misfit, output, U[row], y[row])
                for misfit, row in zip(misfits[rows].tolist(), rows, strict=True)
            ]
        for _, output, point, margin in sorted(leads, key=lambda lead: -lead[0]):
            taken = torch.cat([runs.U[:0], *self.followed, *(start for start, _ in self._open)])
            if len(self._open) < _AT_ONCE and gaps_to(point[None], taken) > 2 * STEP:
                plan = follow_slope(
                    self._inputs, averages[output], posterior, matters, point, margin, generator
                )
                self._open.append((point[None], DesignPointStep(plan, output, self._inputs, runs)))

    def read(self, runs: Dataset) -> None:
        for _, pursuit in self._open:
            pursuit.read(runs)
        ended = [(start, pursuit) for start, pursuit in self._open if pursuit.has_ended]
        if not ended:
            return
        self.followed += [start for start, _ in ended]
        self._fruitless_runs += sum(pursuit.spent for _, pursuit in ended)
        if any(pursuit.found_failure for _, pursuit in ended):
            self._fruitless_runs, self.warnings = 0, (_FOUND_A_MODE,)
        # What was learnt may explain the leads that have not begun. If not, they are taken up again.
        self._open = [
            (start, pursuit) for start, pursuit in self._open if pursuit.spent and not pursuit.has_ended
        ]

    def due(self, runs: Dataset, pending: Tensor) -> Tensor:
        return torch.cat([pending[:0], *(pursuit.due(runs, pending) for _, pursuit in self._open)])
