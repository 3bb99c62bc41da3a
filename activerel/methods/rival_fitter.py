"""Kriging with a rival for rippled outputs, of which a single smooth kernel makes noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from botorch.models.model import Model

from activerel.methods.base import Context, Runs
from activerel.methods.surrogate import (
    RESTART_GROWTH,
    SingleModelMethod,
    SurrogateFitter,
    output_scale,
    over_standard_space,
    physical_model,
)
from activerel.models.fit import Fit, fit_kriging
from activerel.models.kriging_predictor import KrigingPredictor
from activerel.models.predictor import Predictor
from activerel.models.prior import Form

_RIVAL = Form("rbf", "quadratic")
_SHORT_LENGTHSCALE = 0.15
# A trend and a Gaussian kernel each make a model surer of itself, so each must win clearly.
_HANDICAP = 5.0
_LARGEST_RESIDUAL = 0.01
# One run in a large design barely moves the hyperparameters.
_REFIT_GROWTH = 1.02


class RivalFitter(SurrogateFitter):
    """Now and then a quadratic trend is tried, also under a Gaussian kernel, and the likeliest goes on."""

    def __init__(self, settings: SingleModelMethod, context: Context) -> None:
        super().__init__(settings, context)
        self._best: Fit | None = None
        self._compared_at = self._fitted_at = 0

    def _kriging(self, runs: Runs) -> tuple[Predictor, Callable[[], Model]]:
        problem, is_physical = self.context.problem, self.settings.coordinates == "physical"
        points = runs.X if is_physical else runs.U
        refit = partial(fit_kriging, points, runs.margin)
        fits = []
        if self._best is not None and len(runs) < _REFIT_GROWTH * self._fitted_at:
            fits.append(replace(self._best, X=points, y=runs.margin))
        elif self._best is not None:
            self._fitted_at = len(runs)
            fits.append(refit(self._best.prior.form, self._best.prior))
        if not fits or len(runs) >= RESTART_GROWTH * self._compared_at or not _interpolates(fits[0]):
            self._compared_at = len(runs)
            # Evidence can be compared only on the same runs.
            fits = [refit(fit.prior.form, fit.prior) for fit in fits]
            fits.append(refit(Form(self.settings.kernel)))
            fits.append(refit(Form(self.settings.kernel, "quadratic")))
            short = torch.full_like(fits[-1].prior.lengthscale, _SHORT_LENGTHSCALE)
            start = replace(fits[-1].prior, form=_RIVAL, lengthscale=short, trend_weights=(1.0, 1.0))
            fits.append(refit(_RIVAL, start))
        self._best = fit = max(fits, key=_merit) if len(fits) > 1 else fits[0]
        build_model = partial(physical_model, fit, is_physical, problem, *output_scale(problem))
        return over_standard_space(fit, is_physical, problem), build_model


def _merit(fit: Fit) -> tuple[bool, float]:
    return _interpolates(fit), fit.log_evidence - _HANDICAP * (
        (fit.prior.form == _RIVAL) + (fit.prior.form.degree > 0)
    )


def _interpolates(fit: Fit) -> bool:
    """A vast length scale and variance turn the nugget into noise, and the model then overrules the runs."""
    residuals = KrigingPredictor(fit).mean(fit.X) - fit.y
    return bool(residuals.abs().max() <= _LARGEST_RESIDUAL * fit.y.std() + 1e-12 * fit.y.abs().max())
