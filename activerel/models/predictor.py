"""What inner loops need from a Gaussian model, without building a posterior object."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Generator, Tensor

from activerel._tensors import randn
from activerel.models.prior import cholesky_with_jitter


class FailureModel(Protocol):
    """A belief about where a margin is at or below zero."""

    def log_failure(self, X: Tensor) -> Tensor:
        """The log probability that each of `... x d` points fails."""

    def sample_failures(self, X: Tensor, draws: int, generator: Generator) -> Tensor:
        """`draws x n` booleans: joint draws of which of `n x d` points fail."""


class Predictor(ABC):
    """A Gaussian process over `d` inputs. Its moments and covariances are differentiable."""

    @abstractmethod
    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the strictly positive variance at `... x d` points, in bounded memory."""

    @abstractmethod
    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """`... x a x b` covariances of `... x a x d` points with `... x b x d` or `b x d` points."""

    def mean(self, X: Tensor) -> Tensor:
        return self.moments(X)[0]

    def correlations(self, X: Tensor, precision: Tensor) -> Tensor:
        """Among `n x d` points, given one over each deviation. Near the data, rounding could exceed one."""
        return (self.covariance(X, X) * precision).mul_(precision[:, None]).clamp_(-1, 1).fill_diagonal_(1)

    def safety(self, X: Tensor) -> Tensor:
        """How many deviations the mean lies above zero."""
        mean, variance = self.moments(X)
        return mean * variance.rsqrt()

    def log_failure(self, X: Tensor) -> Tensor:
        return torch.special.log_ndtr(-self.safety(X))

    def sample_failures(self, X: Tensor, draws: int, generator: Generator) -> Tensor:
        mean, variance = self.moments(X)
        return self.sample_errors(X, variance, draws, generator) <= -mean * variance.rsqrt()

    def sample_errors(self, X: Tensor, variance: Tensor, draws: int, generator: Generator) -> Tensor:
        """`draws x n` joint departures from the mean, in deviations, at points with this variance.

        Every second row is minus the one before: as good for both ends of an interval, at half the cost.
        """
        L, jitter = cholesky_with_jitter(self.correlations(X, variance.rsqrt()), 1e-4)
        errors = (randn((draws + 1) // 2, len(X), generator=generator) @ L.T).div_(math.sqrt(1 + jitter))
        return torch.stack([errors, -errors], dim=1).flatten(0, 1)[:draws]


def _unchanged(X: Tensor) -> Tensor:
    return X


class MappedPredictor(Predictor):
    """`factor * (predictor(transform(x)) - offset)`: the same model in other coordinates and units."""

    def __init__(
        self,
        predictor: Predictor,
        transform: Callable[[Tensor], Tensor] | None = None,
        factor: float = 1.0,
        offset: float = 0.0,
    ) -> None:
        self.predictor, self.factor, self.offset = predictor, factor, offset
        self.transform = transform or _unchanged

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.predictor.moments(self.transform(X))
        return self.factor * (mean - self.offset), self.factor**2 * variance

    def mean(self, X: Tensor) -> Tensor:
        return self.factor * (self.predictor.mean(self.transform(X)) - self.offset)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.factor**2 * self.predictor.covariance(self.transform(A), self.transform(B))


def chunk_rows(columns: int, device: torch.device) -> int:
    """Rows for a block of work: one that stays in a CPU's cache, or takes a small share of a GPU's memory."""
    entries = 2**16
    if device.type == "cuda":
        # Callers hold a few dozen blocks of eight-byte numbers at once.
        entries = torch.cuda.get_device_properties(device).total_memory // 1024
    return max(entries // max(columns, 1), 1)


def in_chunks(function: Callable[[Tensor], Tensor], X: Tensor, rows: int) -> Tensor:
    """Apply a function of `n x ...` to `rows` rows at a time."""
    if len(X) <= rows:
        return function(X)
    first = function(X[:rows])
    # Filled in place: a list of small results between freed blocks fragments the heap without bound.
    result = first.new_empty(len(X), *first.shape[1:])
    result[:rows] = first
    for start in range(rows, len(X), rows):
        result[start : start + rows] = function(X[start : start + rows])
    return result
