"""Ways to turn a simulator into a limit state."""

from activerel.simulators.functions import from_numpy, pointwise

__all__ = ["from_numpy", "pointwise"]
