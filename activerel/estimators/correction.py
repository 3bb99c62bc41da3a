"""Unbiased estimates from simulator runs that check a surrogate: Razaaly and Congedo (2017), section 3.3."""

import math
from dataclasses import dataclass

from scipy.special import gammaincinv
from torch import Tensor

from activerel.estimators.correction_density import Checks, CorrectionDensity
from activerel.estimators.target import Z_95


@dataclass(frozen=True)
class Corrected:
    pf: float
    """Unbiased, and so not confined to the unit interval."""
    std: float
    interval: tuple[float, float]

    @property
    def cov(self) -> float:
        return self.std / self.pf if self.pf > 0 else math.inf


def importance_estimate(density: CorrectionDensity, checks: Checks, failed: Tensor) -> Corrected:
    """Eqs. 29 and 30: the weighted share of the checks that failed."""
    return _estimate(density, checks, failed, failed & ~failed, 0.0, 0.0)


def control_variate_estimate(density: CorrectionDensity, checks: Checks, failed: Tensor) -> Corrected:
    """Eqs. 36 and 37: the model's own pf, plus the failures that it missed, less those that it made up."""
    missed, false = failed & ~checks.predicted, ~failed & checks.predicted
    return _estimate(density, checks, missed, false, density.pf, density.pf_variance)


def _estimate(
    density: CorrectionDensity,
    checks: Checks,
    added: Tensor,
    removed: Tensor,
    base: float,
    base_variance: float,
) -> Corrected:
    n = len(checks)
    terms = density.total * checks.weights / n
    gains, losses = terms[added], terms[removed]
    change = float(gains.sum() - losses.sum())
    # Both constants come from one sample, so their errors are added as if fully correlated.
    constants = math.sqrt(base_variance) + abs(change) * math.sqrt(density.total_variance) / density.total

    unseen_gain = (density.unseen_region if (added & checks.ruled_out).any() else density.unseen_missed) / n
    unseen_loss = density.unseen_false / n
    scatter = (float(gains.square().sum() + losses.square().sum()) - change**2 / n) * n / max(n - 1, 1)
    # The floor: one more disagreement than was seen. A sample with none would otherwise claim no variance.
    floor = (unseen_gain**2 + unseen_loss**2) / 2

    gain_down, gain_up = _error_bars(gains, unseen_gain, n)
    loss_down, loss_up = _error_bars(losses, unseen_loss, n)
    pf = base + change
    low = pf - math.hypot(gain_down, loss_up, Z_95 * constants)
    high = pf + math.hypot(gain_up, loss_down, Z_95 * constants)
    return Corrected(pf, math.sqrt(scatter + floor + constants**2), (low, high))


def _error_bars(terms: Tensor, unseen: float, n: int) -> tuple[float, float]:
    """How far a sum of few weighted events may lie above and below its mean, each with 97.5 % confidence.

    The sum is taken to follow a gamma law, which for equal weights gives the exact Poisson limits. The upper
    limit allows for one more event, as heavy as any that was seen.
    """
    total = float(terms.sum())
    variance = max(float(terms.square().sum()) - total**2 / n, 0.0)
    heaviest = max(unseen, float(terms.max())) if len(terms) else unseen
    low = _gamma_quantile(total, variance, 0.025)
    return total - low, _gamma_quantile(total + heaviest, variance + heaviest**2, 0.975) - total


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    return float(gammaincinv(mean**2 / variance, level)) * variance / mean if variance > 0 else mean
