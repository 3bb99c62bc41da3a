"""Putting a finished model to the test, on each side of the boundary that it predicts.

The learning runs lie on that boundary, where either outcome agrees with the model. An audit goes far enough
from it that the wrong outcome would change pf by more than the tolerance.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from activerel.estimators.tracking import Tracker
from activerel.inputs import Inputs
from activerel.methods.base import Runs
from activerel.models.predictor import Predictor
from activerel.sampling.resampling import systematic
from activerel.sampling.standard import as_run

_SAME_POINT = 2e-3
# An audit that has not come back after so many other runs is given up, and another is planned.
PATIENCE = 20


def nearest_runs(points: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
    """For each point, the nearest row of `U` and whether it is that point but for rounding."""
    gaps, rows = torch.cdist(points, U, p=math.inf).min(-1)
    return rows, gaps < _SAME_POINT


@dataclass(frozen=True)
class _Audit:
    point: Tensor
    planned_at: int

    def is_among(self, U: Tensor) -> bool:
        return len(U) > 0 and bool(nearest_runs(self.point[None], U)[1])


class Auditor:
    """Plans audits and reads their outcomes. A side is True for failed, and False for safe."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._open: dict[bool, _Audit] = {}
        self._passed: set[bool] = set()

    @property
    def is_satisfied(self) -> bool:
        return not self._open

    def start_over(self) -> None:
        self._open, self._passed = {}, set()

    def read(self, runs: Runs) -> None:
        """One wrong prediction voids the other side's pass as well."""
        for side, audit in list(self._open.items()):
            if audit.is_among(runs.visited):
                if audit.is_among(runs.failures) != side:
                    return self.start_over()
                self._passed.add(side)
            if side in self._passed or len(runs) > audit.planned_at + PATIENCE:
                del self._open[side]

    def plan(
        self, margin: Predictor, tracker: Tracker, share: float, runs: Runs, generator: Generator
    ) -> None:
        """On each side still to pass, a random node with about `share` of pf between it and the boundary."""
        sides = sorted({True, False} - self._passed - set(self._open), reverse=True)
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
                chosen = band[systematic(nodes.log_weights[band], 1, generator)[0]]
                self._open[side] = _Audit(as_run(self._inputs, nodes.U[chosen]), len(runs))

    def due(self, pending: Tensor) -> list[Tensor]:
        return [audit.point for audit in self._open.values() if not audit.is_among(pending)]
