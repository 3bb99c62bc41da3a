"""Ways to turn a simulator into a limit state."""

from activerel.simulators.command import Command
from activerel.simulators.functions import from_numpy, pointwise
from activerel.simulators.job import SimulatorError

__all__ = ["Command", "SimulatorError", "from_numpy", "pointwise"]
