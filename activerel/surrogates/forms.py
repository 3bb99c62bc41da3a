"""Kriging with rival forms: ripples on a trend take far fewer runs under the form that suits them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from botorch.models.model import Model

from activerel.data import Dataset
from activerel.models.interfaces import Predictor
from activerel.models.kriging.fit import Fit, Request, fit_together, merge_repeats
from activerel.models.kriging.hyperparameters import KrigingSpec
from activerel.surrogates.base import Output
from activerel.surrogates.candidates import MOST_ADDITIVE_INPUTS
from activerel.surrogates.single import RESTART_GROWTH, SurrogateFitter

_RIVAL = KrigingSpec("rbf", "quadratic")
# A trend, a Gaussian kernel and an additive one make a model surer of itself, so each must win clearly.
_HANDICAP = 5.0
# One run in a large design barely moves the hyperparameters.
_REFIT_GROWTH = 1.02


class SelectingFitter(SurrogateFitter):
    """Now and then a quadratic trend is tried under several kernels, and the likeliest model goes on."""

    def __init__(self, settings: Any, output: Output) -> None:
        super().__init__(settings, output)
        self._best: Fit | None = None
        self._compared_at = self._fitted_at = 0

    def _kriging(self, runs: Dataset) -> tuple[Predictor, Callable[[], Model]]:
        is_physical = self.settings.coordinates == "physical"
        request = partial(Request, *merge_repeats(runs.X if is_physical else runs.U, runs.margin))
        requests = []
        if self._best is not None:
            frozen = len(runs) < _REFIT_GROWTH * self._fitted_at
            self._fitted_at = self._fitted_at if frozen else len(runs)
            requests.append(request(self._best.params.spec, self._best.params, frozen=frozen))
        if len(runs) >= RESTART_GROWTH * self._compared_at:
            self._compared_at, kernel = len(runs), self.settings.kernel
            specs = [KrigingSpec(kernel), KrigingSpec(kernel, "quadratic"), _RIVAL]
            if 1 < self.output.inputs.dim <= MOST_ADDITIVE_INPUTS:
                specs.append(KrigingSpec(kernel, "quadratic", additive=True))
            requests += map(request, dict.fromkeys(specs))
        self._best = fit = max(fit_together(requests), key=_merit)
        return self._both(fit)


def _merit(fit: Fit) -> float:
    spec = fit.params.spec
    return fit.log_evidence - _HANDICAP * ((spec == _RIVAL) + (spec.degree > 0) + spec.additive)
