"""Variance inflation: making a posterior as unsure as its errors on new runs show that it should be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from activerel._options import Options, flag, number
from activerel._state import Stateful
from activerel.data import HIGH_DIMENSION
from activerel.models.ensemble import Ensemble
from activerel.models.transforms import WarpedPredictor
from activerel.surrogates.outliers import LARGEST_RESIDUAL, Runs, misfit

# A model of many inputs has about so many length scales.
_LENGTHS_OF_MANY = 10


@dataclass(frozen=True, kw_only=True)
class Calibration(Options):
    """How the default method inflates its models' deviations.

    Every run is predicted before it is seen, and its error in deviations is its standardised residual.

    Args:
        by_residuals: Multiply the deviations by the root mean square of the latest residuals, if above one.
        memory: The weight that this mean square keeps at each run.
        for_hyperparameters: Multiply them by `sqrt(1 + 2 (d + 2) / n)`, for `n` runs of `d` inputs.
        outlier_residual: A residual beyond this has all the candidates reviewed sooner.
        trim_beyond: In pf, each deviation past this many counts twice, so that a remote chance of failure in
            the bulk of the inputs does not swamp a rare event. 40 turns that off.

    Raises:
        ValueError: A setting is out of range.

    Examples:
        >>> cautious = ar.methods.Calibration(trim_beyond=4)
        >>> method = ar.methods.Auto(surrogate=ar.methods.Averaging(calibration=cautious))
    """

    name: ClassVar[str] = "calibration"
    by_residuals: bool = flag(True)
    memory: float = number(0.85, 0, 1)
    for_hyperparameters: bool = flag(True)
    outlier_residual: float = number(3.0)
    trim_beyond: float = number(3.0)


class Calibrator(Stateful):
    """Follows the standardised residuals of one margin's top models, and inflates them to match.

    Attributes:
        mean_square: Of the latest residuals: one for a model that knows its own error.
        outliers: For the runs that came out far too low: their points, margins and `misfit` at the time.
    """

    def __init__(self, options: Calibration) -> None:
        self.options, self.mean_square = options, 1.0
        self.outliers: tuple[Runs, ...] = ()

    def observe(self, top: Sequence[tuple[WarpedPredictor, float]], U: Tensor, y: Tensor) -> float:
        """Take in runs that the models have not seen. Returns the size of their largest residual."""
        options, below = self.options, torch.zeros_like(y)
        for model, weight in top:
            mean, variance = model.run_moments(U)
            below += weight * torch.special.ndtr((model.warp(y) - mean) * variance.rsqrt())
        residuals = torch.special.ndtri(below.clamp(0, 1))
        self.record(residuals.tolist())
        if (is_low := residuals < -options.outlier_residual).any():
            best, U, y = top[0][0], U[is_low], y[is_low]
            self.outliers += ((U, y, misfit(best, U, y, *best.run_moments(U))),)
        return float(residuals.abs().max())

    def record(self, residuals: Sequence[float]) -> None:
        memory = self.options.memory
        for residual in residuals:
            self.mean_square = (
                memory * self.mean_square + (1 - memory) * min(abs(residual), LARGEST_RESIDUAL) ** 2
            )

    def inflation(self, n: int, dim: int) -> float:
        """The factor on all deviations after `n` runs."""
        options, dim = self.options, dim if dim <= HIGH_DIMENSION else _LENGTHS_OF_MANY
        by_residuals = max(math.sqrt(self.mean_square), 1.0) if options.by_residuals else 1.0
        return by_residuals * (math.sqrt(1 + 2 * (dim + 2) / n) if options.for_hyperparameters else 1.0)

    def inflate(
        self, top: Sequence[tuple[WarpedPredictor, float]], n: int, dim: int
    ) -> tuple[Ensemble, float]:
        """The calibrated ensemble after `n` runs, and the factor on all its deviations."""
        inflation = self.inflation(n, dim)
        models, weights = [model.inflated(inflation) for model, _ in top], [weight for _, weight in top]
        return Ensemble(models, weights, self.options.trim_beyond), inflation
