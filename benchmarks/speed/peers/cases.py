"""Six catalogue problems and five hard ones in plain NumPy, so that every tool calls the same function."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

Law = tuple[str, float, float]
"""A family, with the variable's own mean and deviation."""


def _from_score(u: np.ndarray, family: str, mean: float, std: float) -> np.ndarray:
    if family == "LogNormal":
        variance = np.log1p((std / mean) ** 2)
        return mean * np.exp(np.sqrt(variance) * u - variance / 2)
    if family == "Gumbel":
        return mean - std * np.sqrt(6) / np.pi * (np.euler_gamma + np.log(-stats.norm.logcdf(u)))
    if family == "Gamma":
        law = stats.gamma((mean / std) ** 2, scale=std**2 / mean)
        return np.where(u < 0, law.ppf(stats.norm.cdf(u)), law.isf(stats.norm.sf(u)))
    return mean + std * u


@dataclass
class Case:
    """`correlation` is that of the normal scores."""

    laws: list[Law]
    margin: Callable[..., np.ndarray]
    correlation: np.ndarray | None = None
    calls: int = 0

    def __call__(self, X: np.ndarray) -> np.ndarray:
        X = np.asarray(X, dtype=float).reshape(-1, len(self.laws))
        self.calls += len(X)
        return self.margin(*X.T)

    def in_standard_space(self, U: np.ndarray) -> np.ndarray:
        scores = np.atleast_2d(U).T
        if self.correlation is not None:
            scores = np.linalg.cholesky(self.correlation) @ scores
        return self(np.column_stack([_from_score(u, *law) for u, law in zip(scores, self.laws, strict=True)]))


def _four_branch(width: float, offset: float, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return offset + np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, width / 2**0.5 - abs(a - b))


def _oscillator(*x: np.ndarray) -> np.ndarray:
    mass, c1, c2, displacement, force, duration = x
    return 3 * displacement - abs(2 * force / (c1 + c2) * np.sin(np.sqrt((c1 + c2) / mass) * duration / 2))


def _roof_truss(*x: np.ndarray) -> np.ndarray:
    load, span, steel, concrete, steel_modulus, concrete_modulus, steel_strength, concrete_strength = x
    compliance = 1.13 / (steel * steel_modulus) + 3.81 / (concrete * concrete_modulus)
    usage = np.maximum(0.75 / (steel_strength * steel), 1.185 / (concrete_strength * concrete))
    return np.minimum(0.03 - load * span**2 / 2 * compliance, 1 - load * span * usage)


def _portal_frame(*x: np.ndarray) -> np.ndarray:
    return (np.array([[1, 1, 0, 1, 1, -5, 0], [0, 1, 2, 1, 0, 0, -5], [1, 0, 2, 2, 1, -5, -5]]) @ x).min(0)


def _bundle(*x: np.ndarray) -> np.ndarray:
    return (np.arange(5, 0, -1)[:, None] * np.sort(x, axis=0)).max(0) - 2.3


def _snap(load: np.ndarray, stiffness: np.ndarray, rise: np.ndarray, strength: np.ndarray) -> np.ndarray:
    sag = load / stiffness
    return 0.5 - np.where(sag < rise**3, 0.2 * sag / (rise * strength), 2 * rise + 0.1 * sag)


def _rough_four_branch(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _four_branch(7, 0, a, b) + 0.05 * 2**0.5 * np.sin(1e7 * (2**0.5 * a + 3**0.5 * b))


def _normal(*moments: tuple[float, float]) -> list[Law]:
    return [("Normal", *pair) for pair in moments]


_STRUCTURE = ((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05))
SMOOTH = {
    "four_branch": Case(_normal((0, 1), (0, 1)), partial(_four_branch, 7, 0)),
    "four_branch_rare": Case(_normal((0, 1), (0, 1)), partial(_four_branch, 6, 4)),
    "oscillator": Case(_normal(*_STRUCTURE, (1, 0.2), (1, 0.2)), _oscillator),
    "oscillator_rare": Case(_normal(*_STRUCTURE, (0.45, 0.075), (1, 0.2)), _oscillator),
    "cantilever": Case(
        _normal((1e-3, 2e-4), (0.3, 0.03)), lambda w, h: 6 / 325 - 3 * 6**4 / 5.2e4 * w / h**3
    ),
    "rp8": Case(
        [("LogNormal", *pair) for pair in [(120, 12)] * 4 + [(50, 10), (40, 8)]],
        lambda *x: np.array([1, 2, 2, 1, -5, -5]) @ np.array(x),
    ),
}
_ROOF_MEANS = (2e4, 12, 9.82e-4, 0.04, 2e11, 3e10, 3.35e8, 1.34e7)
_ROOF_COVS = (0.07, 0.01, 0.06, 0.12, 0.06, 0.06, 0.12, 0.18)
HARD = {
    "roof_truss": Case(
        [("LogNormal", m, m * cov) for m, cov in zip(_ROOF_MEANS, _ROOF_COVS, strict=True)], _roof_truss
    ),
    "portal_frame": Case(
        [*[("LogNormal", 150, 30)] * 5, ("Gumbel", 50, 20), ("Gamma", 60, 12)],
        _portal_frame,
        np.eye(7) + np.pad(0.3 * (1 - np.eye(5)), (0, 2)),
    ),
    "bundle": Case([("LogNormal", 1, 0.25)] * 5, _bundle),
    "snap": Case(
        [("Gumbel", 0.4, 0.06), ("LogNormal", 1, 0.08), ("Normal", 1, 0.05), ("LogNormal", 1, 0.1)], _snap
    ),
    "rough_four_branch": Case(_normal((0, 1), (0, 1)), _rough_four_branch),
}
CASES = SMOOTH | HARD
