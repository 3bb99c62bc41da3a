"""A marginal that SciPy computes."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from activerel._tensors import as_float64, to_numpy
from activerel.inputs.table import Tabulated

_LARGEST = np.finfo(np.float64).max
# The double exponential rule on (0, inf), which suits tails that fall as a power or faster.
_STEPS = np.arange(-64, 65) / 16
_HALF_LINE_NODES = np.exp(np.pi / 2 * np.sinh(_STEPS))
_HALF_LINE_WEIGHTS = _HALF_LINE_NODES * np.pi / 2 * np.cosh(_STEPS) / 16


class ScipyMarginal(Tabulated):
    """Wraps a frozen distribution, or one of SciPy's newer distribution objects."""

    def __init__(self, description: str, distribution: Any) -> None:
        self.description = description
        self._distribution = distribution
        self._is_frozen = hasattr(distribution, "ppf")
        lower, upper = distribution.support()
        self.support = float(lower), float(upper)
        quantile = distribution.ppf if self._is_frozen else distribution.icdf
        first, self._median, third = map(float, quantile(np.array([0.25, 0.5, 0.75])))
        self._spread = third - first
        self._handovers: dict[bool, float | None] = {}

    def landmarks(self) -> np.ndarray:
        return np.array([self._median - self._spread / 2, self._median, self._median + self._spread / 2])

    def _scipy_tail(self, x: np.ndarray, upper: bool) -> np.ndarray:
        names = ("cdf", "sf") if self._is_frozen else ("cdf", "ccdf")
        return getattr(self._distribution, names[upper])(x)

    def _integrated_tail(self, x: np.ndarray, upper: bool) -> np.ndarray:
        decay_length = 1 / np.abs(self.host_score(x))
        points = x[:, None] + (1 if upper else -1) * decay_length[:, None] * _HALF_LINE_NODES
        density = np.nan_to_num(np.exp(self.host_log_density(points)), nan=0.0, posinf=0.0)
        return np.where(np.isfinite(decay_length), decay_length * (density @ _HALF_LINE_WEIGHTS), 0.0)

    def _tail(self, x: np.ndarray, upper: bool) -> np.ndarray:
        """The probability beyond `x`: SciPy's, or the integral of the density where SciPy's has no digits."""
        if upper not in self._handovers:
            self._handovers[upper] = self._find_handover(upper)
        handover = self._handovers[upper]
        if handover is None:
            return self._scipy_tail(x, upper)
        far = x > handover if upper else x < handover
        tail = np.empty(x.shape)
        tail[far], tail[~far] = self._integrated_tail(x[far], upper), self._scipy_tail(x[~far], upper)
        return tail

    def _find_handover(self, upper: bool) -> float | None:
        """Where to begin integrating, if this tail is unbounded and SciPy loses it, as in `1 - cdf`."""
        if np.isfinite(self.support[upper]):
            return None
        near = self._solve(self._scipy_tail, np.array([1e-4]), upper, self._median)
        if not np.isclose(self._integrated_tail(near, upper)[0], 1e-4, rtol=1e-3, atol=0):
            return None  # the density is not smooth enough for the rule
        far = self._solve(self._integrated_tail, np.array([1e-14]), upper, near[0])
        return None if np.isclose(self._scipy_tail(far, upper)[0], 1e-14, rtol=1e-7, atol=0) else near[0]

    def _solve(self, tail: Callable[..., np.ndarray], p: np.ndarray, upper: bool, start: float) -> np.ndarray:
        """The points beyond `start` at which `tail` falls to `p`."""
        edge = np.clip(self.support[upper], -_LARGEST, _LARGEST)
        # Step outwards for a bracket: absurdly far out, some of SciPy's tails rise again.
        for power in 1.25 ** np.arange(33):
            end = start + (1 if upper else -1) * self._spread * np.exp2(power)
            end = min(end, edge) if upper else max(end, edge)
            if end == edge or not tail(np.array([end]), upper)[0] > p.min():
                break
        return _bisect(lambda x: tail(x, upper) > p, start, end, len(p))

    def exact_scores(self, x: Tensor) -> Tensor:
        points = to_numpy(x)
        u = np.full(points.shape, np.nan)
        with _quietly():
            for upper, side in ((False, points <= self._median), (True, points > self._median)):
                if side.any():
                    deviations = -special.ndtri(self._tail(points[side], upper).clip(0, 1))
                    u[side] = deviations if upper else -deviations
        return as_float64(u, x.device)

    def log_prob(self, x: Tensor) -> Tensor:
        return _LogDensity.apply(x, self)

    def host_log_density(self, x: np.ndarray) -> np.ndarray:
        with _quietly():
            return self._distribution.logpdf(x)

    def host_score(self, x: np.ndarray) -> np.ndarray:
        """The slope of the log density by central differences, with a step that stays in the support."""
        lower, upper = self.support
        with _quietly():
            step = 1e-5 * np.minimum(
                self._spread + np.abs(x - self._median), np.minimum(x - lower, upper - x)
            )
            left, right = x - step, x + step
            slope = (self.host_log_density(right) - self.host_log_density(left)) / (right - left)
        return np.nan_to_num(slope, nan=0.0, posinf=0.0, neginf=0.0)


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, marginal: ScipyMarginal) -> Tensor:
        ctx.save_for_backward(x)
        ctx.marginal = marginal
        return as_float64(marginal.host_log_density(to_numpy(x)), x.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (x,) = ctx.saved_tensors
        return grad * as_float64(ctx.marginal.host_score(to_numpy(x)), x.device), None


@contextmanager
def _quietly() -> Iterator[None]:
    """Far tails make SciPy warn of overflows whose results we check ourselves."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def _bisect(holds: Callable[[np.ndarray], np.ndarray], start: float, end: float, count: int) -> np.ndarray:
    """For `count` conditions that hold at `start`, the float towards `end` at which each stops holding.

    Halving the range of bit patterns, not of values, finds any float in 64 steps whatever its size.
    """

    def ordered(bits: np.ndarray) -> np.ndarray:  # its own inverse
        return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)

    inner, outer = (ordered(np.full(count, value).view(np.int64)) for value in (start, end))
    for _ in range(64):
        middle = (inner >> 1) + (outer >> 1) + (inner & outer & 1)
        inside = holds(ordered(middle).view(np.float64))
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    return ordered(outer).view(np.float64)
