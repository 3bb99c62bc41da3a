"""Putting a finished model to the test, on each side of the boundary that it predicts.

The learning runs lie on that boundary, where either outcome agrees with the model. An audit goes far enough
from it that the wrong outcome would change pf by more than the tolerance.
"""

import math
from dataclasses import dataclass

from torch import Generator, Tensor

from activerel.data import Dataset
from activerel.estimators.adaptive import AdaptiveSampler
from activerel.inputs import Inputs
from activerel.inputs.standard import as_run
from activerel.models.interfaces import Predictor
from activerel.sampling.designs import gaps_to
from activerel.sampling.resampling import systematic

_SAME_POINT, _CHOICES = 2e-3, 16
# When a run has not come back after so many others, another is planned. Whichever ends first counts.
PATIENCE = 20


@dataclass(frozen=True)
class _ValidationRun:
    point: Tensor
    planned_at: int

    def is_among(self, U: Tensor) -> bool:
        return bool(((U - self.point).abs().amax(-1) < _SAME_POINT).any())


class ValidationCriterion:
    """Plans audits and reads their outcomes. A side is True for failed, and False for safe."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._open: dict[bool, list[_ValidationRun]] = {}
        self._passed: set[bool] = set()

    @property
    def is_satisfied(self) -> bool:
        return not self._open

    def start_over(self) -> None:
        self._open, self._passed = {}, set()

    def read(self, runs: Dataset) -> None:
        """One wrong prediction voids the other side's pass as well."""
        for side, audits in list(self._open.items()):
            outcomes = {audit.is_among(runs.failures) for audit in audits if audit.is_among(runs.visited)}
            if outcomes - {side}:
                return self.start_over()
            if outcomes:
                self._passed.add(side)
                del self._open[side]

    def plan(
        self, margin: Predictor, tracker: AdaptiveSampler, share: float, runs: Dataset, generator: Generator
    ) -> None:
        """On each side still to pass, a lonely node with about `share` of pf between it and the boundary."""
        awaited = {
            side for side, audits in self._open.items() if len(runs) <= audits[-1].planned_at + PATIENCE
        }
        sides = sorted({True, False} - self._passed - awaited, reverse=True)
        if not sides:
            return
        nodes, fails = tracker.nodes, tracker.log_failure > -math.log(2)
        masses = (nodes.log_weights - (nodes.log_weights + tracker.log_failure).logsumexp(0)).exp()
        outwards = margin.mean(nodes.U).abs().argsort()
        for side in sides:
            order = outwards[fails[outwards] == side]
            between = masses[order].cumsum(0)
            band = order[(between > share / 2) & (between < 3 * share / 2)]
            if len(band):
                # A kink bends the boundary most where no run has come out on this side.
                drawn = band[systematic(nodes.log_weights[band], _CHOICES, generator)]
                chosen = drawn[gaps_to(nodes.U[drawn], runs.failures if side else runs.visited).argmax()]
                self._open.setdefault(side, []).append(
                    _ValidationRun(as_run(self._inputs, nodes.U[chosen]), len(runs))
                )

    def due(self, pending: Tensor) -> list[Tensor]:
        return [audits[-1].point for audits in self._open.values() if not audits[-1].is_among(pending)]
