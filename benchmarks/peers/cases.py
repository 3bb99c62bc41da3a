"""Six catalogue problems in plain NumPy, so that every tool calls the very same function."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

Law = tuple[str, float, float]
"""`"Normal"` or `"LogNormal"`, with the variable's own mean and deviation."""


@dataclass
class Case:
    laws: list[Law]
    margin: Callable[..., np.ndarray]
    calls: int = 0

    def __call__(self, X: np.ndarray) -> np.ndarray:
        X = np.asarray(X, dtype=float).reshape(-1, len(self.laws))
        self.calls += len(X)
        return self.margin(*X.T)

    def in_standard_space(self, U: np.ndarray) -> np.ndarray:
        columns = []
        for u, (law, mean, std) in zip(np.atleast_2d(U).T, self.laws, strict=True):
            if law == "Normal":
                columns.append(mean + std * u)
            else:
                variance = np.log1p((std / mean) ** 2)
                columns.append(mean * np.exp(np.sqrt(variance) * u - variance / 2))
        return self(np.column_stack(columns))


def _four_branch(width: float, offset: float, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return offset + np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, width / 2**0.5 - abs(a - b))


def _oscillator(*x: np.ndarray) -> np.ndarray:
    mass, c1, c2, displacement, force, duration = x
    return 3 * displacement - abs(2 * force / (c1 + c2) * np.sin(np.sqrt((c1 + c2) / mass) * duration / 2))


def _normal(*moments: tuple[float, float]) -> list[Law]:
    return [("Normal", *pair) for pair in moments]


_STRUCTURE = ((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05))
CASES = {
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
