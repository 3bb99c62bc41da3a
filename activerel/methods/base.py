"""The contract between a method and the study that drives it.

A method never calls the simulator. Its state changes in `update` alone, and depends only on the runs and the
generators that `update` was given, so replaying those calls rebuilds it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from botorch.models.model import Model
from torch import Generator, Tensor

from activerel.estimators.credible import Credible, integrate_model
from activerel.models.predictor import FailureModel
from activerel.problem import Problem
from activerel.sampling.designs import maximin_latin_hypercube, stretch_over_inputs

SAMPLING_SHARE = 0.1
"""A final estimate's coefficient of variation over `rtol`: so small that the model sets the interval."""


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
class Runs:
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


@dataclass(frozen=True)
class Surrogate:
    """A belief about the margin over standard normal space."""

    belief: FailureModel
    build_model: Callable[[], Model | None]
    """Makes the user's view: a BoTorch model of the output over physical inputs."""
    if_crashes_are_safe: FailureModel | None = None
    """The other reading, when crashes are of unknown meaning and `belief` counts them as failures."""
    warnings: tuple[str, ...] = ()
    trusted: bool = True
    """False when the runs show that this kind of model cannot describe the output."""


@dataclass(frozen=True)
class Assessment:
    """A method's answer from the runs so far."""

    pf: float
    interval: tuple[float, float]
    done: bool = False
    """The method wants no further run."""
    trusted: bool = True
    """False when it gave up, so that even a narrow interval is not called converged."""
    warnings: tuple[str, ...] = ()
    diagnostics: Mapping[str, float] = field(default_factory=dict)

    @property
    def half_width(self) -> float:
        """Half the interval's length, relative to pf."""
        return (self.interval[1] - self.interval[0]) / (2 * self.pf) if self.pf > 0 else math.inf


class Learner(ABC):
    """A method at work on one study. Points are in standard normal space."""

    surrogate: Surrogate
    """Set by `update`."""
    needs_coverage = True
    """Whether the study must see the inputs covered by runs before it may stop."""

    def __init__(self, context: Context) -> None:
        self.context = context

    def design(self, n: int, generator: Generator) -> Tensor:
        """`n x d` points to run before there is a model. A wide design reveals far failure regions."""
        cube = maximin_latin_hypercube(n, self.context.dim, generator)
        reach = min(math.sqrt(3 + 48 / self.context.dim), 4.5)
        return stretch_over_inputs(cube, self.context.problem.inputs, reach)

    @abstractmethod
    def update(self, runs: Runs, generator: Generator) -> Assessment:
        """Take in all the runs so far. At least three of them are distinct and did not crash."""

    @abstractmethod
    def propose(self, q: int, pending: Tensor, generator: Generator) -> Tensor:
        """Up to `q` new points, given the `p x d` that are being run. The study fills any shortfall."""

    def conclude(self, runs: Runs, latest: Assessment, generator: Generator) -> Assessment:
        """The answer to report, where a study that is cut short deserves more work than a step does."""
        return latest

    def integrate(self, belief: FailureModel, runs: Runs, generator: Generator) -> Credible:
        """The failure probability under a belief, with negligible sampling error."""
        return integrate_model(belief, runs.failures, SAMPLING_SHARE * self.context.rtol, generator)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings of a method. They are checked on construction, and one object can serve many studies."""

    name: ClassVar[str]

    @abstractmethod
    def design_size(self, dim: int) -> int:
        """The number of runs before the first model."""

    @abstractmethod
    def start(self, context: Context) -> Learner:
        """Raises if the method cannot honour the study's options."""
