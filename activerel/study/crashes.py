"""Telling crashes that belong to a place from those that strike at random, by running the place again.

A random crash taken for a place would be a small island of doubt, and the method would spend the budget on
mapping its shore. Points are in standard normal space.
"""

import math
from itertools import takewhile
from typing import TYPE_CHECKING

import torch
from torch import Generator, Tensor

from activerel._tensors import CPU, randn
from activerel.inputs.standard import finite_standard
from activerel.storage.state import Run

if TYPE_CHECKING:
    from activerel.study.study import Study

# A repeat is moved by a hair, which no output notices but an unlucky mesh may.
_SHIFT, _SAME_PLACE = 1e-6, 2e-5
_FIRST_CHECK = 8
_MOST_ATTEMPTS = 3


def _together(A: Tensor, B: Tensor) -> Tensor:
    return torch.cdist(A, B, p=math.inf) <= _SAME_PLACE


def unexplained(crashed: Tensor, finished: Tensor) -> Tensor:
    """The crashes at places where no other run gave an output."""
    return crashed[~_together(crashed, finished).any(-1)]


def believed(crashed: Tensor, finished: Tensor) -> Tensor:
    """The crashes to show the method. Once they are known to strike at random, a place must earn it."""
    open_crashes = unexplained(crashed, finished)
    if len(open_crashes) == len(crashed):
        return open_crashes
    return open_crashes[_together(open_crashes, open_crashes).sum(-1) >= _MOST_ATTEMPTS]


def due_repeats(U: Tensor, has_crashed: Tensor, pending: Tensor, start: int, generator: Generator) -> Tensor:
    """The crashed places to run again now, given all the runs `U` in order, of which `start` are the design.

    One is checked 8, 16, 32, ... runs after the first crash. Once a check has given an output, all are.
    """
    crashed = U[has_crashed]
    open_crashes = unexplained(crashed, U[~has_crashed])
    if not len(open_crashes):
        return open_crashes
    together = _together(open_crashes, open_crashes)
    is_first = ~together.tril(-1).any(-1)
    places, attempts = open_crashes[is_first], together.sum(-1)[is_first]
    is_out = _together(places, pending).any(-1)

    is_random = len(open_crashes) < len(crashed)
    chosen = places[~is_out & (attempts < _MOST_ATTEMPTS)] if is_random else places[:0]
    checks = int((attempts + is_out - (_MOST_ATTEMPTS if is_random else 1)).clamp_min(0).sum())
    age = len(U) - max(start, int(has_crashed.nonzero()[0]))
    if not len(chosen) and age >= _FIRST_CHECK * 2**checks:
        # The likeliest place weighs most on the answer.
        candidates = places[~is_out & (attempts == attempts.min())]
        chosen = candidates[candidates.norm(dim=-1).argsort()[:1]]
    return chosen + _SHIFT * randn(*chosen.shape, generator=generator).sign() * (1 + len(U) % 97 / 97)


_FIRST_CRASHES, _LATER_CRASHES = 2, 8
_CONTROL_SHIFT = 0.01


def suspect_crashes(study: "Study") -> list[Run]:
    """The latest calls, if so many have crashed in a row that the simulator itself is in doubt."""
    calls = [run for run in study._state.runs if not run.is_data]
    streak = list(takewhile(lambda run: run.crashed, reversed(calls)))[::-1]
    return streak if len(streak) >= (_FIRST_CRASHES if len(streak) == len(calls) else _LATER_CRASHES) else []


def control_point(study: "Study") -> Tensor:
    """A `1 x d` physical point that a sound simulator can run: beside the most central run that worked.

    Before any has, it is beside the medians. The initial design is so wide that its crashes prove nothing.
    """
    inputs = study.problem.inputs
    worked = finite_standard(inputs, study._store.points([r.x for r in study._state.runs if not r.crashed]))
    U = _CONTROL_SHIFT * randn(1, inputs.dim, generator=study._generator(4, len(worked))).to(CPU)
    return inputs.from_standard(U + worked[worked.norm(dim=-1).argmin()] if len(worked) else U)
