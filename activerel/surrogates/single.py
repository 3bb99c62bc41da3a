"""The single Gaussian model that the published methods work with."""

from collections.abc import Callable
from functools import partial
from typing import Any

from botorch.models.model import Model
from torch import Generator, Tensor

from activerel.data import Dataset
from activerel.models.classifiers import NearestNeighbour
from activerel.models.interfaces import Predictor
from activerel.models.kriging.fit import Fit, fit_kriging
from activerel.models.kriging.hyperparameters import Hyperparameters, KrigingSpec
from activerel.models.kriging.predictor import KrigingPredictor
from activerel.models.transforms import MappedPredictor
from activerel.surrogates.base import MarginFit, MarginModel, Output
from activerel.surrogates.candidates import Candidate
from activerel.surrogates.discontinuity import has_jump
from activerel.surrogates.selection import ModelSelection, Selection

RESTART_GROWTH = 1.2
_JUMPS = (
    "The output jumps, or is clipped, where failure begins. This method's smooth model misplaces such a "
    "boundary, so do not rely on its interval. Use method='auto', or return a margin that passes smoothly "
    "through the threshold."
)
_RULE_OF_THUMB = (
    "The surrogate is a nearest-neighbour classifier, whose interval rests on a rule of thumb and not on a "
    "fitted posterior. `activerel.correct` checks the estimate against the simulator."
)


class SurrogateFitter(MarginModel):
    def __init__(self, settings: Any, output: Output) -> None:
        self.settings, self.output = settings, output
        self._last: Hyperparameters | None = None
        self._restarted_at = 0
        self._own = ModelSelection([Candidate(KrigingSpec())], Selection(), output, settings.model, None)

    def fit(self, data: Dataset, y: Tensor, generator: Generator) -> MarginFit:
        if self.settings.model is not None:
            self._own.refit(data.X, y, generator)
        margin: Predictor
        if isinstance(self._own.model, Model):
            margin, model = MappedPredictor(self._own.top[0][0], data.inputs.from_standard), self._own.model
        else:
            margin, model = self._kriging(data)
        jumps = has_jump(data.U, y)
        return MarginFit(margin, model, self._own.warnings + (_JUMPS,) * jumps, not jumps)

    def _kriging(self, runs: Dataset) -> tuple[Predictor, Callable[[], Model]]:
        restart = len(runs) >= RESTART_GROWTH * self._restarted_at
        self._restarted_at = len(runs) if restart else self._restarted_at
        points = runs.X if self.settings.coordinates == "physical" else runs.U
        fit = fit_kriging(points, runs.margin, KrigingSpec(self.settings.kernel), self._last, restart)
        self._last = fit.params
        return self._both(fit)

    def _both(self, fit: Fit) -> tuple[Predictor, Callable[[], Model]]:
        is_physical = self.settings.coordinates == "physical"
        margin = MappedPredictor(
            KrigingPredictor(fit), self.output.inputs.from_standard if is_physical else None
        )
        return margin, partial(self.output.as_kriging, fit, is_physical)


class NeighbourModel(MarginModel):
    """The side of the nearest run. Both sides must have been seen."""

    def fit(self, data: Dataset, y: Tensor, generator: Generator) -> MarginFit:
        return MarginFit(NearestNeighbour(safe=data.U[y > 0], failed=data.U[y <= 0]), None, (_RULE_OF_THUMB,))
