"""Crashes as one more component of the system.

The output is modelled from the runs that gave one, and a classifier says where the simulator crashes. No
value is ever made up for a crashed run, and no method needs to know of crashes.
"""

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from activerel.methods.base import Runs
from activerel.models.classifier import SignClassifier
from activerel.models.predictor import MappedPredictor, Predictor

# A method with several models reads the same runs once for each.
_classifiers = WeakIdKeyDictionary()


class _Either(Predictor):
    """Fails where either of two independent margins does.

    The mean is the lower of the two, so that a method that descends through its levels finds both regions.
    The safety, and the correlation, are those of the one that is likelier to fail.
    """

    def __init__(self, first: Predictor, second: Predictor) -> None:
        self.first, self.second = first, second

    def _decide(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, its ratio to the deciding margin's mean, and that margin's variance, signed by which."""
        (mean_a, variance_a), (mean_b, variance_b) = self.first.moments(X), self.second.moments(X)
        is_first = mean_a * variance_a.rsqrt() <= mean_b * variance_b.rsqrt()
        mean, deciding = mean_a.minimum(mean_b), mean_a.where(is_first, mean_b)
        is_same = (mean == deciding) | (deciding == 0)
        ratio = (mean / deciding.masked_fill(is_same, 1.0)).masked_fill(is_same, 1.0).clamp(1e-9, 1e9)
        return mean, ratio, variance_a.where(is_first, -variance_b)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, ratio, variance = self._decide(X)
        return mean, ratio.square() * variance.abs()

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        (_, ratio_a, which_a), (_, ratio_b, which_b) = self._decide(A), self._decide(B)
        is_first_a, is_first_b = which_a[..., :, None] > 0, which_b[..., None, :] > 0
        covariance = self.first.covariance(A, B).where(is_first_a, self.second.covariance(A, B))
        return covariance * (is_first_a == is_first_b) * ratio_a[..., :, None] * ratio_b[..., None, :]


def _runs_through(runs: Runs) -> Predictor:
    """Positive where the simulator gives an output; in the margin's units, and about as steep."""
    if runs not in _classifiers:
        classifier = SignClassifier(safe=runs.U, failed=runs.crashed)
        centre = torch.zeros_like(runs.U[:1])
        latent = classifier.mean(torch.cat([centre, runs.visited]))
        height = float(runs.margin[runs.U.norm(dim=-1).argmin()].abs().maximum(runs.margin.abs().median()))
        scale = float(latent[0].abs().maximum(latent.abs().median()))
        _classifiers[runs] = MappedPredictor(classifier, factor=(height or 1.0) / scale)
    return _classifiers[runs]


def with_crashes(predictor: Predictor, runs: Runs, *, fail: bool) -> Predictor:
    """The margin when a crash counts as a failure, or as safe."""
    if not len(runs.crashed):
        return predictor
    if fail:
        return _Either(predictor, _runs_through(runs))
    # Safe where either the output is or the simulator crashes: the same rule with the sides exchanged.
    return MappedPredictor(_Either(MappedPredictor(predictor, factor=-1), _runs_through(runs)), factor=-1)


def readings(predictor: Predictor, runs: Runs, on_crash: str) -> tuple[Predictor, Predictor | None]:
    """The margin to learn, and the lower reading if the meaning of a crash is not known."""
    is_unknown = len(runs.crashed) > 0 and on_crash not in ("fail", "safe")
    lower = with_crashes(predictor, runs, fail=False) if is_unknown else None
    return with_crashes(predictor, runs, fail=on_crash != "safe"), lower
