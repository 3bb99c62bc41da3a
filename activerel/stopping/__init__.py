"""Stopping criteria, and the runs that they ask for."""

from activerel.stopping.base import StoppingOptions
from activerel.stopping.exploration import Exploration
from activerel.stopping.islands import Islands
from activerel.stopping.noise import ClosePairs
from activerel.stopping.outliers import Outliers
from activerel.stopping.validation import Validation

STOPPING: dict[str, type[StoppingOptions]] = {
    kind.name: kind for kind in (Validation, Exploration, Outliers, Islands, ClosePairs)
}
