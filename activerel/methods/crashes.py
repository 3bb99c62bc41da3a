"""Crashes as one more component of the system.

The output is modelled from the runs that gave one, and a classifier says where the simulator crashes. No
value is ever made up for a crashed run, and no method needs to know of crashes.
"""

from activerel.methods.base import Runs
from activerel.models.neighbours import NearestNeighbour
from activerel.models.predictor import MappedPredictor, Predictor
from activerel.models.system import SystemPredictor


def with_crashes(predictor: Predictor, runs: Runs, *, fail: bool) -> Predictor:
    """The margin when a crash counts as a failure, or as safe."""
    if not len(runs.crashed):
        return predictor
    # In the margin's units, for the methods that descend through its levels.
    slope = float(runs.margin.std() / runs.U.std()) or 1.0
    runs_through = NearestNeighbour(safe=runs.U, failed=runs.crashed)
    classifier = MappedPredictor(runs_through, factor=slope if fail else -slope)
    return SystemPredictor([predictor, classifier], [[0], [1]] if fail else [[0, 1]])


def readings(predictor: Predictor, runs: Runs, on_crash: str) -> tuple[Predictor, Predictor | None]:
    """The margin to learn, and the lower reading if the meaning of a crash is not known."""
    is_unknown = len(runs.crashed) > 0 and on_crash not in ("fail", "safe")
    lower = with_crashes(predictor, runs, fail=False) if is_unknown else None
    return with_crashes(predictor, runs, fail=on_crash != "safe"), lower
