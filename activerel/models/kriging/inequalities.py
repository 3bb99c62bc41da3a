"""Kriging that also knows, at some points, only on which side of a value the output lies.

Expectation propagation turns each inequality into a noisy observation: Rasmussen and Williams (2006), 3.6.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import solve_triangular
from scipy.special import erfcx
from torch import Tensor

from activerel._linalg import one_scipy_thread
from activerel._tensors import as_float64, to_numpy
from activerel.models.kriging.predictor import KrigingPredictor

# An inequality that holds by so many deviations says nothing new.
_SLACK = 3.5
_MOST_SITES, _SWEEPS, _DAMPING = 120, 12, 0.6
# A site that explains less than this share of its point's variance is dropped.
_LEAST_SHARE = 2e-3


def hazard(z: np.ndarray) -> np.ndarray:
    """`pdf(z) / cdf(z)` of the standard normal law."""
    return math.sqrt(2 / math.pi) / erfcx(-np.minimum(z, 30) / math.sqrt(2))


def with_inequalities(
    kriging: KrigingPredictor, X: Tensor, bounds: Tensor, sides: Tensor
) -> KrigingPredictor:
    """Given that runs at `k x d` points would lie above their bounds where `sides` is 1, below where -1."""
    fit, variance = kriging.fit, kriging.params.variance
    means, variances = kriging.moments(X)
    slack = sides * (means - bounds) * (variances + kriging.nugget * variance).rsqrt()
    rows = slack.argsort()[: min(int((slack < _SLACK).sum()), _MOST_SITES)]
    if not len(rows):
        return kriging
    X, scale = X[rows], sides[rows] * variances[rows].sqrt()
    correlations = kriging.correlations(X, 1 / scale)
    limits, noise = (bounds - means)[rows] / scale, kriging.nugget * variance / variances[rows]
    with one_scipy_thread():
        precisions, targets = propagate(*map(to_numpy, (correlations, limits, noise)))
    kept = torch.as_tensor(precisions > 0, device=X.device)
    values = means[rows] + scale * as_float64(targets, X.device)
    site_noise = (variances[rows] / as_float64(precisions, X.device) / variance - kriging.nugget).clamp_min(0)
    own_noise = torch.zeros_like(fit.y) if fit.noise is None else fit.noise
    parts = (fit.X, X), (fit.y, values), (own_noise, site_noise)
    X, y, noise = (torch.cat([own, added[kept]]) for own, added in parts)
    return KrigingPredictor(replace(fit, X=X, y=y, noise=noise))


def propagate(K: np.ndarray, limits: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Precisions and values of observations that stand in for `f + noise >= limits`, with `f ~ N(0, K)`.

    All the sites are updated at once. Those that do not matter get a precision of zero.
    """
    eye, precisions, shifts = np.eye(len(K)), np.zeros(len(K)), np.zeros(len(K))
    # Near the data the correlations are mostly rounding, and may not be definite.
    sizes, axes = np.linalg.eigh(K)
    K, noise = (axes * np.maximum(sizes, 1e-8)) @ axes.T, noise + 1e-4
    mean, variance, shares = np.zeros(len(K)), K.diagonal(), np.ones(len(K))
    for sweep in range(_SWEEPS):
        if sweep:
            roots = np.sqrt(precisions)
            L = np.linalg.cholesky(eye + roots[:, None] * K * roots)
            inverse = solve_triangular(L, eye, lower=True, check_finite=False)
            whitener, shares = inverse * roots, np.square(inverse).sum(0)
            weights = whitener.T @ (inverse @ (shifts / np.maximum(roots, 1e-150)))
            variance = np.maximum(K.diagonal() - np.square(whitener @ K).sum(0), 1e-12) / shares
            mean = K @ weights - variance * weights
        spread = np.sqrt(variance + noise)
        z = np.maximum((mean - limits) / spread, -30)
        rate = hazard(z)
        curvature = rate * (z + rate) / spread**2
        new = curvature / np.maximum(1 - variance * curvature, 1e-3)
        precisions += _DAMPING * (new - precisions)
        shifts += _DAMPING * (new * (mean + spread / (z + rate)) - shifts)
    return precisions * (shares < 1 - _LEAST_SHARE), shifts / np.maximum(precisions, 1e-300)
