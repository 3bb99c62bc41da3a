"""Restricted maximum likelihood with priors.

The mean and the variance are integrated and profiled out, and the gradient is analytic, so one evaluation is
one Cholesky factorisation and one inverse.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from activerel._tensors import as_float64, to_numpy
from activerel._threads import one_scipy_thread
from activerel.models.correlation import CORRELATIONS, squared_distances
from activerel.models.prior import Form, Prior, cholesky_with_jitter

# Relative to the prior variance: just enough for a Cholesky factor in float64.
NUGGET = 1e-11

# Normal priors on logarithms. The length scales share a common level, and each departs from it.
_LEVEL_STD, _DEPARTURE_STD, _TREND_STD, _NOISE_STD = 1.5, 1.2, 4.0, 5.0
_LOG_NOISE_MEAN = math.log(1e-6)
_LOG_LENGTHSCALE_RANGE = (math.log(0.01), math.log(1e3))
_LOG_TREND_RANGE = (-10.0, 25.0)
_LOG_NOISE_RANGE = (math.log(NUGGET), 0.0)

# Under a huge prior variance even the nugget would pass for noise. Above this share of the outputs' own
# variance it is charged for, so that the model interpolates.
_LOG_FREE_NUGGET, _NUGGET_CHARGE = math.log(1e-7), 2.0

_COLD_STARTS = (0.12, 1.0)
_MAX_EVALUATIONS = 60
_ENOUGH_GAIN, _FLAT_GRADIENT = 2e-3, 0.02


@dataclass(frozen=True)
class Fit:
    """Distinct training points with the prior that suits them best."""

    X: Tensor
    y: Tensor
    prior: Prior
    log_evidence: float
    """Comparable between fits to the same runs, whatever their forms and input coordinates."""


def fit_kriging(
    X: Tensor, y: Tensor, form: Form, start: Prior | None = None, restart: bool = False, frozen: bool = False
) -> Fit:
    """Fit to `n x d` points and `n` values, from `start` when given; `restart` tries fresh starts as well.

    `frozen` keeps the length scales of `start`, for a small change in the data.
    It cannot fail on finite data: the best point that the optimiser visited is kept, however it ended.
    """
    X, y = merge_repeats(X, y)
    objective = _Objective(X, y, form)
    starts = [] if start is None else [objective.pack(start)]
    if start is None or restart:
        starts += [objective.cold_start(factor) for factor in _COLD_STARTS]
    if objective.is_constant:
        objective(objective.prior_mean)
    elif frozen:
        objective(starts[0])
    else:
        with one_scipy_thread():
            for theta in starts:
                objective.descend(theta)
    return Fit(X, y, objective.best_prior, -objective.best_loss)


def merge_repeats(X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """A repeated point says nothing new, and would count as evidence of smoothness."""
    distinct, group, counts = X.unique(dim=0, return_inverse=True, return_counts=True)
    if len(distinct) == len(X):
        return X, y
    return distinct, y.new_zeros(len(distinct)).index_add(0, group, y) / counts


class _Objective:
    """Minus the log posterior of `theta`: the logarithms of length scales, trend weights and noise."""

    def __init__(self, X: Tensor, y: Tensor, form: Form) -> None:
        self.form, self.dim = form, X.shape[-1]
        self.centre = X.mean(0)
        spread = X.std(0, correction=0)
        self.scale = torch.where(spread > 1e-14 * self.centre.abs(), spread, 1.0)
        self.Z = (X - self.centre) / self.scale
        self.off_diagonal = 1 - torch.eye(len(X), dtype=X.dtype, device=X.device)
        self.trend_terms = [(self.Z @ self.Z.T / self.dim) ** (k + 1) for k in range(form.degree)]

        y_spread, y_size = float(y.std(correction=0)), float(y.abs().max())
        self.is_constant = y_spread <= 1e-14 * y_size
        self.y_scale = 1e-6 * (y_size or 1e-100) if self.is_constant else y_spread
        self.y_and_ones = torch.stack([(y - y.mean()) / self.y_scale, torch.ones_like(y)], dim=-1)

        level = math.log(1.5 * math.sqrt(self.dim))
        self.prior_mean = np.array([level] * self.dim + [0.0] * form.degree + [_LOG_NOISE_MEAN] * form.noisy)
        deviations = [_DEPARTURE_STD] * self.dim + [_TREND_STD] * form.degree + [_NOISE_STD] * form.noisy
        covariance = np.diag(np.square(deviations))
        covariance[: self.dim, : self.dim] += _LEVEL_STD**2
        self.prior_precision = np.linalg.inv(covariance)
        self.bounds = np.array(
            [_LOG_LENGTHSCALE_RANGE] * self.dim
            + [_LOG_TREND_RANGE] * form.degree
            + [_LOG_NOISE_RANGE] * form.noisy
        )
        self.best_loss = math.inf
        self.best_prior = self._unpack(self.prior_mean)

    def cold_start(self, factor: float) -> np.ndarray:
        theta = self.prior_mean.copy()
        theta[: self.dim] += math.log(factor)
        return theta

    def pack(self, prior: Prior) -> np.ndarray:
        noise = [prior.nugget] * self.form.noisy
        return np.log(np.concatenate([to_numpy(prior.lengthscale), prior.trend_weights, noise]))

    def _unpack(self, theta: np.ndarray) -> Prior:
        values = np.exp(theta)
        weights = tuple(values[self.dim : self.dim + self.form.degree].tolist())
        nugget = NUGGET * (1 + sum(weights)) + (float(values[-1]) if self.form.noisy else 0.0)
        lengthscale = as_float64(values[: self.dim], self.Z.device)
        return Prior(self.form, self.centre, self.scale, lengthscale, weights, nugget)

    def descend(self, theta: np.ndarray) -> None:
        losses = [math.inf, math.inf]

        # SciPy's own tolerance is relative to the loss, whose zero is arbitrary.
        def stop_when_level(intermediate_result: dict[str, float]) -> None:
            losses.append(intermediate_result["fun"])
            if losses[-3] - losses[-1] < _ENOUGH_GAIN:
                raise StopIteration

        minimize(
            self,
            theta.clip(*self.bounds.T),
            jac=True,
            method="L-BFGS-B",
            bounds=self.bounds,
            callback=stop_when_level,
            options={"maxfun": _MAX_EVALUATIONS, "maxls": 6, "gtol": _FLAT_GRADIENT},
        )

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        prior, freedom = self._unpack(theta), max(len(self.Z) - 1, 1)
        correlation = CORRELATIONS[self.form.kernel]
        stretched = self.form.terms(self.Z * (math.sqrt(correlation.stretch) / prior.lengthscale))
        s2 = squared_distances(stretched, stretched) * self.off_diagonal
        K = self.form.total(correlation.value(s2))
        for weight, term in zip(prior.trend_weights, self.trend_terms, strict=True):
            K = torch.add(K, term, alpha=weight)
        L, nugget = cholesky_with_jitter(K, prior.nugget)

        white_y, white_ones = torch.linalg.solve_triangular(L, self.y_and_ones, upper=False).unbind(-1)
        information = white_ones @ white_ones
        residual = white_y - white_ones * (white_ones @ white_y / information)
        variance = torch.ones_like(information) if self.is_constant else residual @ residual / freedom
        own_nugget = NUGGET * (1 + sum(prior.trend_weights))
        excess = ((variance * own_nugget).log() - _LOG_FREE_NUGGET).clamp_min(0)
        emphasis = (1 + 2 * _NUGGET_CHARGE * excess / freedom) / variance
        scaled = torch.stack([residual * emphasis.sqrt(), white_ones * information.rsqrt()], dim=-1)
        low_rank = torch.linalg.solve_triangular(L.T, scaled, upper=True)
        # The differential of the loss is half the inner product of this matrix with dK.
        sensitivity = torch.addmm(torch.cholesky_inverse(L), low_rank, low_rank.T, alpha=-1)

        G = sensitivity * correlation.slope(s2) * self.off_diagonal
        by_lengthscale = (stretched * (G.sum(-1, keepdim=True) * stretched - G @ stretched)).sum(-2)
        by_lengthscale = by_lengthscale.flatten() / self.dim if self.form.additive else by_lengthscale
        scalars = [excess, variance, information, L.diagonal().log().sum(), sensitivity.trace() / 2]
        scalars += [(sensitivity * term).sum() / 2 for term in self.trend_terms]
        host = to_numpy(torch.cat([by_lengthscale, torch.stack(scalars)]))
        s_excess, s_variance, s_information, half_log_det, by_nugget, *by_trend = host[self.dim :].tolist()

        gradient = [*host[: self.dim]]
        by_own_nugget = by_nugget + _NUGGET_CHARGE * s_excess / own_nugget
        gradient += [
            w * (g + NUGGET * by_own_nugget) for w, g in zip(prior.trend_weights, by_trend, strict=True)
        ]
        gradient += [math.exp(theta[-1]) * by_nugget] * self.form.noisy
        pull = self.prior_precision @ (theta - self.prior_mean)
        log_variance = math.log(s_variance) + 2 * math.log(self.y_scale)
        loss = half_log_det + (freedom * log_variance + math.log(s_information)) / 2
        loss += (float(pull @ (theta - self.prior_mean)) + _NUGGET_CHARGE * s_excess**2) / 2
        if loss < self.best_loss:
            self.best_loss = loss
            self.best_prior = replace(prior, nugget=nugget, variance=math.exp(log_variance))
        return loss, np.array(gradient) + pull
