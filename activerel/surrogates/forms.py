"""Kriging with rival forms: ripples on a trend take far fewer runs under the form that suits them."""

from collections.abc import Callable
from functools import partial

from botorch.models.model import Model

from activerel.data import Context, Dataset
from activerel.models.interfaces import Predictor
from activerel.models.kriging.fit import Fit, Request, fit_together, merge_repeats
from activerel.models.kriging.hyperparameters import KrigingSpec
from activerel.surrogates.candidates import MOST_ADDITIVE_INPUTS
from activerel.surrogates.single import (
    RESTART_GROWTH,
    SingleModelMethod,
    SurrogateFitter,
    output_scale,
    over_standard_space,
    physical_model,
)

_RIVAL = KrigingSpec("rbf", "quadratic")
# A trend, a Gaussian kernel and an additive one make a model surer of itself, so each must win clearly.
_HANDICAP = 5.0
# One run in a large design barely moves the hyperparameters.
_REFIT_GROWTH = 1.02


class SelectingFitter(SurrogateFitter):
    """Now and then a quadratic trend is tried under several kernels, and the likeliest model goes on."""

    def __init__(self, settings: SingleModelMethod, context: Context) -> None:
        super().__init__(settings, context)
        self._best: Fit | None = None
        self._compared_at = self._fitted_at = 0

    def _kriging(self, runs: Dataset) -> tuple[Predictor, Callable[[], Model]]:
        problem, is_physical = self.context.problem, self.settings.coordinates == "physical"
        request = partial(Request, *merge_repeats(runs.X if is_physical else runs.U, runs.margin))
        requests = []
        if self._best is not None:
            frozen = len(runs) < _REFIT_GROWTH * self._fitted_at
            self._fitted_at = self._fitted_at if frozen else len(runs)
            requests.append(request(self._best.params.spec, self._best.params, frozen=frozen))
        if len(runs) >= RESTART_GROWTH * self._compared_at:
            self._compared_at, kernel = len(runs), self.settings.kernel
            specs = [KrigingSpec(kernel), KrigingSpec(kernel, "quadratic"), _RIVAL]
            if 1 < self.context.dim <= MOST_ADDITIVE_INPUTS:
                specs.append(KrigingSpec(kernel, "quadratic", additive=True))
            requests += map(request, dict.fromkeys(specs))
        self._best = fit = max(fit_together(requests), key=_merit)
        build_model = partial(physical_model, fit, is_physical, problem, *output_scale(problem))
        return over_standard_space(fit, is_physical, problem), build_model


def _merit(fit: Fit) -> float:
    spec = fit.params.spec
    return fit.log_evidence - _HANDICAP * ((spec == _RIVAL) + (spec.degree > 0) + spec.additive)
