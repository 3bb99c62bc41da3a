"""Ways to turn a simulator into a limit state."""

from activerel.simulators.command import Command
from activerel.simulators.functions import from_numpy, pointwise

__all__ = ["Command", "from_numpy", "pointwise"]
