"""What a method sees of a study."""

from dataclasses import dataclass

import torch
from torch import Tensor

from activerel.problem import Problem


@dataclass(frozen=True)
class Context:
    """What a method may know of the study. Of the problem it reads the inputs and the failure rule alone."""

    problem: Problem
    rtol: float
    on_crash: str
    device: torch.device

    @property
    def dim(self) -> int:
        return self.problem.inputs.dim


@dataclass(frozen=True)
class Dataset:
    """The finished runs in the order they were told, on the study's device. All values are finite."""

    U: Tensor
    """`n x d`, in standard normal space."""
    X: Tensor
    """`n x d`, in physical units."""
    margins: Tensor
    """`n x m`, one column a component."""
    margin: Tensor
    """`n`, of the whole system."""
    crashed: Tensor
    """`c x d`: the standard normal points of the runs that gave no output."""
    failures: Tensor
    """`k x d`: the standard normal points of the runs that count as failed, crashes included if they do."""

    def __len__(self) -> int:
        return len(self.U) + len(self.crashed)

    @property
    def visited(self) -> Tensor:
        return torch.cat([self.U, self.crashed])
