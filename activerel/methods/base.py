"""The contract between a method and the study that drives it.

A method never calls the simulator. Its state changes in `update` alone, and depends only on the runs and the
generators that `update` was given, so replaying those calls rebuilds it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Generator, Tensor

from activerel.data import Context, Dataset
from activerel.estimators.posterior import PfEstimate, integrate_model
from activerel.models.interfaces import Posterior
from activerel.sampling.designs import maximin_latin_hypercube, stretch_over_inputs
from activerel.stopping.base import Assessment
from activerel.surrogates.base import Surrogate

SAMPLING_SHARE = 0.1
"""A final estimate's coefficient of variation over `rtol`: so small that the model sets the interval."""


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
    def update(self, runs: Dataset, generator: Generator) -> Assessment:
        """Take in all the runs so far. At least three of them are distinct and did not crash."""

    @abstractmethod
    def propose(self, q: int, pending: Tensor, generator: Generator) -> Tensor:
        """Up to `q` new points, given the `p x d` that are being run. The study fills any shortfall."""

    def conclude(self, runs: Dataset, latest: Assessment, generator: Generator) -> Assessment:
        """The answer to report, where a study that is cut short deserves more work than a step does."""
        return latest

    def integrate(self, posterior: Posterior, runs: Dataset, generator: Generator) -> PfEstimate:
        """The failure probability under a belief, with negligible sampling error."""
        return integrate_model(posterior, runs.failures, SAMPLING_SHARE * self.context.rtol, generator)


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
