"""Crashes as one more component of the system.

The output is modelled from the runs that gave one, and a classifier says where the simulator crashes. No
value is ever made up for a crashed run, and no method needs to know of crashes.
"""

import torch
from torch.utils.weak import WeakIdKeyDictionary

from activerel.data import Dataset
from activerel.models.classifiers import SignClassifier
from activerel.models.interfaces import Predictor
from activerel.models.system import SeriesSystem
from activerel.models.transforms import MappedPredictor

# A method with several models reads the same runs once for each.
_classifiers = WeakIdKeyDictionary()


def _runs_through(runs: Dataset) -> Predictor:
    """Positive where the simulator gives an output; in the margin's units, and about as steep."""
    if runs not in _classifiers:
        classifier = SignClassifier(safe=runs.U, failed=runs.crashed)
        centre = torch.zeros_like(runs.U[:1])
        latent = classifier.mean(torch.cat([centre, runs.visited]))
        height = float(runs.margin[runs.U.norm(dim=-1).argmin()].abs().maximum(runs.margin.abs().median()))
        scale = float(latent[0].abs().maximum(latent.abs().median()))
        _classifiers[runs] = MappedPredictor(classifier, factor=(height or 1.0) / scale)
    return _classifiers[runs]


def with_crashes(predictor: Predictor, runs: Dataset, *, fail: bool) -> Predictor:
    """The margin when a crash counts as a failure, or as safe."""
    if not len(runs.crashed):
        return predictor
    if fail:
        return SeriesSystem(predictor, _runs_through(runs))
    # Safe where either the output is or the simulator crashes: the same rule with the sides exchanged.
    return MappedPredictor(
        SeriesSystem(MappedPredictor(predictor, factor=-1), _runs_through(runs)), factor=-1
    )


def readings(predictor: Predictor, runs: Dataset, on_crash: str) -> tuple[Predictor, Predictor | None]:
    """The margin to learn, and the lower reading if the meaning of a crash is not known."""
    is_unknown = len(runs.crashed) > 0 and on_crash not in ("fail", "safe")
    lower = with_crashes(predictor, runs, fail=False) if is_unknown else None
    return with_crashes(predictor, runs, fail=on_crash != "safe"), lower
