"""Coordinates for candidate models, as functions of `... x d` standard normal points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from activerel._state import stored
from activerel.inputs.space import StandardSpace


@stored
@dataclass(frozen=True, eq=False)
class Rotated:
    """Along the columns of `axes`."""

    axes: Tensor

    def __call__(self, U: Tensor) -> Tensor:
        return U @ self.axes


@stored
@dataclass(frozen=True, eq=False)
class Sorted:
    """The physical values in rising order."""

    space: StandardSpace

    def __call__(self, U: Tensor) -> Tensor:
        return self.space.from_standard(U).sort(-1).values


@stored
class WithSquares:
    """For a trend in each input and its square. In many dimensions a full quadratic is too much to learn."""

    def __call__(self, U: Tensor) -> Tensor:
        return torch.cat([U, U.square()], dim=-1)
