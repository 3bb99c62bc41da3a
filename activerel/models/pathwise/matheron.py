"""Posterior paths of one Gaussian process: a prior draw, plus the kriging of its misfit (Matheron's rule)."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from activerel._tensors import randn
from activerel.models.kriging.correlation import CORRELATIONS
from activerel.models.kriging.predictor import KrigingPredictor
from activerel.models.pathwise.features import Paths, draw_features, in_blocks

# The features resolve this share of the smallest variance that a run has, given all the others.
_RESOLVED_SHARE = 1e-3


def kriging_paths(predictor: KrigingPredictor, typical: Tensor, count: int, generator: Generator) -> Paths:
    """Kriging the misfit with its own level is what samples the constant under its flat prior."""
    params, Z, std = predictor.params, predictor.Z, math.sqrt(predictor.params.variance)
    smoothness = CORRELATIONS[params.spec.kernel].smoothness
    draw = _additive_features if params.spec.additive else draw_features
    features = draw(smoothness, params.lengthscale, finest_share(predictor.L), count, generator)
    unconditioned = _with_trend(features, params.trend_weights, Z.shape[-1], count, generator)
    drawn = std * observed(unconditioned, Z, math.sqrt(predictor.nugget), count, generator)
    drawn_levels = drawn @ predictor.level_weights
    levels = predictor.level - drawn_levels
    coefficients = predictor.coefficients - predictor.solve((drawn - drawn_levels[:, None]).T).T
    correction = kernel_sums(params.between, Z, coefficients)

    def paths(X: Tensor, which: Tensor) -> Tensor:
        points = params.normalise(X)
        return levels[which, None] + std * unconditioned(points, which) + correction(points, which)

    return paths


def _additive_features(
    smoothness: float, lengthscale: Tensor, finest: float, count: int, generator: Generator
) -> Paths:
    terms = [draw_features(smoothness, length, finest, count, generator) for length in lengthscale[:, None]]

    def paths(Z: Tensor, which: Tensor) -> Tensor:
        values = [term(column, which) for term, column in zip(terms, Z.split(1, -1), strict=True)]
        return torch.stack(values).sum(0) / math.sqrt(len(terms))

    return paths


def _with_trend(
    features: Paths, weights: tuple[float, ...], dim: int, count: int, generator: Generator
) -> Paths:
    if not weights:
        return features
    slopes = math.sqrt(weights[0] / dim) * randn(count, 1, dim, generator=generator)
    is_quadratic = len(weights) == 2
    bends = (
        math.sqrt(weights[1]) / dim * randn(count, dim, dim, generator=generator) if is_quadratic else None
    )

    def paths(Z: Tensor, which: Tensor) -> Tensor:
        gradients = slopes[which] if bends is None else slopes[which] + Z @ bends[which]
        return features(Z, which) + (gradients * Z).sum(-1)

    return paths


def finest_share(L: Tensor) -> float:
    """From the Cholesky factor of the runs' covariance, in units of the stationary variance."""
    return _RESOLVED_SHARE * min(1 / float(torch.cholesky_inverse(L).diagonal().max()), 1.0)


def observed(paths: Paths, Z: Tensor, noise_std: Tensor | float, count: int, generator: Generator) -> Tensor:
    """`count x n`: what the runs at `Z` would have given on each path."""
    values = paths(Z.expand(count, -1, -1), torch.arange(count, device=Z.device))
    return values + noise_std * randn(count, len(Z), generator=generator)


def kernel_sums(between: Callable[[Tensor, Tensor], Tensor], Z: Tensor, coefficients: Tensor) -> Paths:
    """For each row of the `count x n` coefficients, that combination of the kernels centred on `Z`."""

    def sums(points: Tensor, which: Tensor) -> Tensor:
        k = between(points.flatten(0, 1), Z).view(*points.shape[:-1], len(Z))
        return (coefficients[which, None] @ k.mT)[:, 0]

    return in_blocks(sums, len(Z))
