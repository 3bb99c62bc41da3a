"""The single Gaussian model that the published methods work with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from botorch.models.model import Model
from torch import Generator, Tensor

from activerel._checks import check_choice, check_count
from activerel._tensors import borrowed_global_rng
from activerel.data import Context, Dataset
from activerel.inputs.standard import finite_standard
from activerel.methods.base import Method
from activerel.models.botorch_predictor import as_predictor
from activerel.models.interfaces import Predictor
from activerel.models.kriging.fit import Fit, fit_kriging
from activerel.models.kriging.hyperparameters import Hyperparameters, KrigingSpec
from activerel.models.kriging.model import Kriging
from activerel.models.kriging.predictor import KrigingPredictor
from activerel.models.transforms import MappedPredictor
from activerel.problem import Problem
from activerel.surrogates.base import Surrogate
from activerel.surrogates.crashes import readings
from activerel.surrogates.discontinuity import has_jump

COORDINATES = ("physical", "standard")
# A warm start follows one optimum; fresh starts are tried whenever the data have grown by this factor.
RESTART_GROWTH = 1.2

_JUMPS = (
    "The output jumps, or is clipped, where failure begins. This method's smooth model misplaces such a "
    "boundary, so do not rely on its interval. Use method='auto', or return a margin that passes smoothly "
    "through the threshold."
)


@dataclass(frozen=True, kw_only=True)
class SingleModelMethod(Method):
    """Settings that the published methods share.

    Args:
        initial_points: The size of the initial design; None for the method's own rule.
        kernel: `"matern52"`, `"matern32"` or `"rbf"`.
        coordinates: Whether kriging works on `"physical"` inputs or in `"standard"` normal space.
        model: Replaces kriging: a function from `n x d` physical inputs and `n x 1` outputs to a fitted
            single-output Gaussian BoTorch model. For a system the outputs are the combined margin.
    """

    initial_points: int | None = None
    kernel: str = "matern52"
    coordinates: str = "physical"
    model: Callable[[Tensor, Tensor], Model] | None = None

    def __post_init__(self) -> None:
        if self.initial_points is not None:
            check_count("initial_points", self.initial_points, minimum=3)
        KrigingSpec(self.kernel)
        check_choice("coordinates", self.coordinates, COORDINATES)
        if self.model is None:
            return
        if isinstance(self.model, Model) or not callable(self.model):
            raise TypeError(
                "model must be a function (X, Y) -> fitted BoTorch model, as it is refitted after every run; "
                f"got a {type(self.model).__name__}."
            )
        if (self.kernel, self.coordinates) != (type(self).kernel, type(self).coordinates):
            raise ValueError("kernel and coordinates set up the built-in model; leave them out with model=.")


class SurrogateFitter:
    """Refits the model of the combined margin as runs come in."""

    def __init__(self, settings: SingleModelMethod, context: Context) -> None:
        self.settings, self.context = settings, context
        self._last: Hyperparameters | None = None
        self._restarted_at = 0
        self._warnings: tuple[str, ...] = ()

    def fit(self, runs: Dataset, generator: Generator) -> tuple[Predictor, Surrogate]:
        """The margin over standard normal space, and the same as a study wants it."""
        margin, build_model = self._own_model(runs, generator) or self._kriging(runs)
        margin, lower = readings(margin, runs, self.context.on_crash)
        jumps = has_jump(runs.U, runs.margin)
        return margin, Surrogate(margin, build_model, lower, self._warnings + (_JUMPS,) * jumps, not jumps)

    def _kriging(self, runs: Dataset) -> tuple[Predictor, Callable[[], Model]]:
        problem, is_physical = self.context.problem, self.settings.coordinates == "physical"
        restart = len(runs) >= RESTART_GROWTH * self._restarted_at
        self._restarted_at = len(runs) if restart else self._restarted_at
        points = runs.X if is_physical else runs.U
        fit = fit_kriging(points, runs.margin, KrigingSpec(self.settings.kernel), self._last, restart)
        self._last = fit.params
        build_model = partial(physical_model, fit, is_physical, problem, *output_scale(problem))
        return over_standard_space(fit, is_physical, problem), build_model

    def _own_model(self, runs: Dataset, generator: Generator) -> tuple[Predictor, Callable[[], Model]] | None:
        if self.settings.model is None:
            return None
        problem = self.context.problem
        sign, threshold = output_scale(problem)
        try:
            with borrowed_global_rng(generator), torch.enable_grad():
                model = self.settings.model(runs.X.clone(), (threshold + sign * runs.margin)[:, None])
            margin = MappedPredictor(as_predictor(model), problem.inputs.from_standard, sign, threshold)
            if not all(moment.isfinite().all() for moment in margin.moments(runs.U)):
                raise FloatingPointError("it predicts NaN")
        except Exception as error:
            self._warnings = (
                f"Your model could not be fitted to {len(runs.U)} runs ({type(error).__name__}: {error}). "
                "The built-in kriging model stood in at every step where that happened.",
            )
            return None
        return margin, partial(_given, model)


def _given(model: Model) -> Model:
    return model


def output_scale(problem: Problem) -> tuple[float, float]:
    """The sign and the threshold in `output = threshold + sign * margin`. A system has only its margin."""
    if problem.system is not None or isinstance(problem.threshold, tuple):
        return 1.0, 0.0
    return (1.0 if problem.fails == "below" else -1.0), problem.threshold


def over_standard_space(fit: Fit, is_physical: bool, problem: Problem) -> Predictor:
    predictor = KrigingPredictor(fit)
    return MappedPredictor(predictor, problem.inputs.from_standard) if is_physical else predictor


def physical_model(fit: Fit, is_physical: bool, problem: Problem, sign: float, threshold: float) -> Kriging:
    """The user's view of a fit to a margin: a model of the output over physical inputs."""
    fit = replace(fit, y=threshold + sign * fit.y)
    if is_physical:
        return Kriging._from_fit(fit, fit.X, None)
    return Kriging._from_fit(
        fit, problem.inputs.from_standard(fit.X), partial(finite_standard, problem.inputs)
    )
