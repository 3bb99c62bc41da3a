"""Kriging of a transformed margin, for margins that are nearly level but for a few deep wells.

A Gaussian process fitted to such a margin holds the wells to be all but impossible, and its bound is far too
low. The transform `-c log(1 - y / c)` keeps the failure set and makes the low side's tail heavier, never
lighter. It is used only where the likelihood clearly prefers it.
"""

from collections.abc import Callable
from dataclasses import replace

from botorch.models.model import Model
from torch import Tensor

from activerel.data import Dataset
from activerel.models.interfaces import Predictor
from activerel.models.kriging.fit import Fit, fit_kriging
from activerel.models.kriging.hyperparameters import KrigingSpec
from activerel.models.transforms import Warp
from activerel.surrogates.single import RESTART_GROWTH, SurrogateFitter

# How far `c` lies above the highest margin, as a share of the margins' range.
_GAPS = (0.3, 0.03, 0.003)
# In nats. The likelihood has a spurious peak where `c` meets the data, which is worth a few.
_CLEAR_GAIN = 10.0


class WarpingFitter(SurrogateFitter):
    """The user's view stays a Gaussian model of the output itself; only the belief is transformed."""

    _gap: float | None = None
    _compared_at = 0

    def _kriging(self, runs: Dataset) -> tuple[Predictor, Callable[[], Model]]:
        if len(runs) >= RESTART_GROWTH * self._compared_at:
            self._compared_at, self._gap = len(runs), self._best_gap(runs)
        if self._gap is None:
            return super()._kriging(runs)
        is_physical = self.settings.coordinates == "physical"

        def build_model() -> Model:
            return self.output.as_kriging(self._fit(runs, runs.margin), is_physical)

        warped = replace(runs, margin=_warp(runs.margin, self._gap)(runs.margin))
        return super()._kriging(warped)[0], build_model

    def _best_gap(self, runs: Dataset) -> float | None:
        best, to_beat = None, self._fit(runs, runs.margin).log_evidence + _CLEAR_GAIN
        for gap in _GAPS if runs.margin.max() > runs.margin.min() else ():
            warp = _warp(runs.margin, gap)
            fit = self._fit(runs, warp(runs.margin))
            # The restricted likelihood is a density of the contrasts between the distinct runs.
            evidence = fit.log_evidence + (len(fit.y) - 1) * float(warp.mean_log_slope(runs.margin))
            if evidence > to_beat:
                best, to_beat = gap, evidence
        return best

    def _fit(self, runs: Dataset, values: Tensor) -> Fit:
        points = runs.X if self.settings.coordinates == "physical" else runs.U
        return fit_kriging(points, values, KrigingSpec(self.settings.kernel))


def _warp(margin: Tensor, gap: float) -> Warp:
    top = max(float(margin.max()), 0.0)
    return Warp("log", scale=-(top + gap * (top - float(margin.min()))))
