"""The limit state of column.yaml."""

import math


def buckling_load(k: float, E: float, L: float, b: float, h: float) -> float:
    """Euler's, about the weak axis, times a model factor."""
    return k * math.pi**2 * E * b * h**3 / (12 * L**2)
