"""The Gaussian copula: the correlation of normal variables that gives the inputs the one that is stated."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import optimize, special

from activerel._tensors import as_float64, to_numpy
from activerel.inputs.base import Marginal

_NODES = 128
_ROUNDING = 1e-6  # lets a matrix pass that was computed in float32
_TO_NORMAL: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "spearman": lambda rho: 2 * np.sin(np.pi / 6 * rho),
    "kendall": lambda tau: np.sin(np.pi / 2 * tau),
    "normal": np.copy,
}
KINDS = ("pearson", *_TO_NORMAL)


def checked_correlation(correlation: Any, names: list[str]) -> np.ndarray:
    """`correlation` as an exactly symmetric array, once it is seen to be a correlation matrix."""
    dim = len(names)
    wanted = f"correlation must be a {dim} x {dim} matrix of numbers, in the order {', '.join(names)}"
    try:
        matrix = to_numpy(as_float64(correlation))
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}; got {correlation!r}.") from None
    if matrix.shape != (dim, dim):
        raise ValueError(f"{wanted}; got shape {matrix.shape}.")
    for i in np.flatnonzero(~(np.abs(matrix.diagonal() - 1) <= _ROUNDING)):
        raise ValueError(
            f"correlation must have ones on its diagonal, but has {matrix[i, i]:g} for {names[i]!r}. "
            "If this is a covariance matrix, divide it by the deviations."
        )
    for i, j in np.argwhere(~(np.abs(matrix) < 1) & ~np.eye(dim, dtype=bool)):
        raise ValueError(
            f"The correlation of {names[i]!r} and {names[j]!r} must lie strictly between -1 and 1, got "
            f"{matrix[i, j]:g}. If one fixes the other, keep one and compute the other in the limit state."
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING):
        raise ValueError(
            f"correlation must be symmetric, but has {matrix[i, j]:g} for {names[i]!r} with {names[j]!r} "
            f"and {matrix[j, i]:g} the other way round."
        )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    _cholesky(matrix, names, "correlation is not positive definite")
    return matrix


def normal_cholesky(marginals: Mapping[str, Marginal], matrix: np.ndarray, kind: str) -> np.ndarray:
    """The lower Cholesky factor of the correlation of the underlying normal variables."""
    normal = _nataf(marginals, matrix) if kind == "pearson" else _TO_NORMAL[kind](matrix)
    np.fill_diagonal(normal, 1.0)
    complaint = "correlation is not positive definite once mapped to normal variables"
    return _cholesky(normal, list(marginals), complaint)


def _nataf(marginals: Mapping[str, Marginal], pearson: np.ndarray) -> np.ndarray:
    """The normal variables' correlation matrix that gives the inputs this Pearson matrix.

    By Mehler's formula, two inputs with Hermite coefficients `a` and `b` whose normal variables have
    correlation `r` have Pearson correlation `sum(a[k] b[k] r^k)`. That takes one quadrature an input.
    """
    names = list(marginals)
    pairs = np.argwhere(np.triu(pearson, 1))
    series = {i: _hermite_coefficients(names[i], marginals[names[i]]) for i in np.unique(pairs)}
    normal = np.eye(len(names))
    for i, j in pairs:
        terms = np.concatenate([[0.0], series[i] * series[j]])
        lowest, highest = polynomial.polyval([-1.0, 1.0], terms)
        if not lowest < pearson[i, j] < highest:
            raise ValueError(
                f"{names[i]!r} and {names[j]!r} cannot have a correlation of {pearson[i, j]:g}: with these "
                f"marginals it must lie between {lowest:.4f} and {highest:.4f}."
            )
        terms[0] = -pearson[i, j]
        normal[i, j] = normal[j, i] = optimize.brentq(_power_series, -1, 1, args=(terms,), xtol=1e-15)
    return normal


def _power_series(r: float, terms: np.ndarray) -> float:
    return terms @ r ** np.arange(len(terms))


def _hermite_coefficients(name: str, marginal: Marginal) -> np.ndarray:
    """The standardised input in orthonormal Hermite polynomials of its normal variable, from degree one."""
    nodes, weights = special.roots_hermitenorm(_NODES)
    root_weights = np.sqrt(weights / weights.sum())
    x = to_numpy(marginal.from_standard(as_float64(nodes)))
    with np.errstate(all="ignore"):
        weighted = root_weights * (x - root_weights**2 @ x)
        weighted /= np.linalg.norm(weighted)
    # A variance that still grows 18 deviations out is infinite, or as good as infinite.
    if not (np.sum(weighted[np.abs(nodes) > 18] ** 2) < 1e-6 and weighted.any()):
        raise ValueError(
            f"{name!r} has tails too heavy for a variance, so it has no Pearson correlation. "
            "Truncate it, or give a rank correlation, with correlation_kind='spearman'."
        )
    basis = [root_weights, nodes * root_weights]
    for degree in range(2, _NODES):
        basis.append((nodes * basis[-1] - np.sqrt(degree - 1) * basis[-2]) / np.sqrt(degree))
    return np.array(basis[1:]) @ weighted


def _cholesky(matrix: np.ndarray, names: list[str], complaint: str) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < 1e-12:
        involved = [name for name, weight in zip(names, vectors[:, 0], strict=True) if abs(weight) > 0.05]
        raise ValueError(
            f"{complaint} (smallest eigenvalue {values[0]:.3g}): the correlations among "
            f"{', '.join(map(repr, involved))} cannot all hold at once. Revise them."
        )
    return np.linalg.cholesky(matrix)
