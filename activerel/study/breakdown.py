"""Telling a simulator that is broken from one that crashes in places."""

from itertools import takewhile

from torch import Tensor

from activerel._tensors import CPU, randn
from activerel.sampling.standard import finite_standard
from activerel.storage.state import Run
from activerel.study.study import Draw, Study

_FIRST_CRASHES, _LATER_CRASHES = 2, 8
_SHIFT = 0.01


def suspect_crashes(study: Study) -> list[Run]:
    """The latest calls, if so many have crashed in a row that the simulator itself is in doubt."""
    calls = [run for run in study._state.runs if not run.is_data]
    streak = list(takewhile(lambda run: run.crashed, reversed(calls)))[::-1]
    return streak if len(streak) >= (_FIRST_CRASHES if len(streak) == len(calls) else _LATER_CRASHES) else []


def control_point(study: Study) -> Tensor:
    """A `1 x d` physical point that a sound simulator can run: beside the most central run that worked.

    Before any has, it is beside the medians. The initial design is so wide that its crashes prove nothing.
    """
    inputs = study.problem.inputs
    worked = finite_standard(inputs, study._ledger.points([r.x for r in study._state.runs if not r.crashed]))
    U = _SHIFT * randn(1, inputs.dim, generator=study._generator(Draw.CONTROL, len(worked))).to(CPU)
    return inputs.from_standard(U + worked[worked.norm(dim=-1).argmin()] if len(worked) else U)
