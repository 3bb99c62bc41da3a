"""Telling crashes that belong to a place from those that strike at random, by running the place again.

A random crash taken for a place would be a small island of doubt, and the method would spend the budget on
mapping its shore. Points are in standard normal space.
"""

import math

import torch
from torch import Generator, Tensor

from activerel._tensors import randn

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
