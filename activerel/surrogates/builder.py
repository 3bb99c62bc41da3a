"""The one way from a dataset to a posterior: models of the outputs, the system's logic, and crashes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from botorch.models import ModelListGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model, ModelList
from torch import Generator

from activerel.data import Context, Dataset
from activerel.models.ensemble import combine
from activerel.models.interfaces import Posterior, Predictor
from activerel.models.system import SystemPredictor
from activerel.problem import Problem
from activerel.surrogates.base import MarginFit, MarginModel, Output
from activerel.surrogates.crashes import crash_readings


@dataclass(frozen=True)
class Surrogate:
    """All that is believed of the simulator after some runs.

    Attributes:
        posterior: Of the system's margin over standard normal space, with crashes read as `on_crash` says.
        if_crashes_are_safe: The other reading, when crashes are of unknown meaning.
        fits: One for each of the `outputs` that was modelled.
        build_model: Makes the user's view: a BoTorch model of the output over physical inputs.
        trusted: False when the runs show that the kind of model cannot describe some output.
    """

    data: Dataset
    posterior: Posterior
    if_crashes_are_safe: Posterior | None
    outputs: Sequence[Output]
    fits: Sequence[MarginFit]
    build_model: Callable[[], Model | None]
    warnings: tuple[str, ...]
    trusted: bool

    @property
    def predictor(self) -> Predictor:
        """The likeliest Gaussian process in the posterior; for the published methods, the only one."""
        return self.posterior.members[0]


class SurrogateBuilder:
    """Refits a study's surrogate as runs come in.

    Args:
        start: Makes the model of one margin.
        per_output: Whether each output of a system gets a model, or only their combined margin.
    """

    def __init__(
        self, context: Context, start: Callable[[Output], MarginModel], per_output: bool = False
    ) -> None:
        self._context, self._start, self._per_output = context, start, per_output
        self._models: list[MarginModel] = []

    def build(self, data: Dataset, generator: Generator) -> Surrogate:
        problem = self._context.problem
        margins = list(data.margins.T) if self._per_output else [data.margin]
        outputs = [Output.of(problem, column if self._per_output else None) for column in range(len(margins))]
        # The number of outputs is not known before the first run.
        self._models = self._models or [self._start(output) for output in outputs]
        fits = [model.fit(data, y, generator) for model, y in zip(self._models, margins, strict=True)]
        system = _join([fit.posterior for fit in fits], problem)
        posterior, if_safe = crash_readings(system, data, self._context.on_crash)
        warnings, trusted = sum((fit.warnings for fit in fits), ()), all(fit.trusted for fit in fits)
        return Surrogate(
            data, posterior, if_safe, outputs, fits, partial(_user_model, fits), warnings, trusted
        )


def _join(parts: Sequence[Posterior], problem: Problem) -> Posterior:
    if len(parts) == 1:
        return parts[0]
    return combine(parts, partial(SystemPredictor, cut_sets=problem.cut_sets(len(parts))))


def _user_model(fits: Sequence[MarginFit]) -> Model | None:
    models = [fit.model if fit.model is None or isinstance(fit.model, Model) else fit.model() for fit in fits]
    if len(models) == 1 or None in models:
        return None if None in models else models[0]
    return (
        ModelListGP(*models)
        if all(isinstance(model, GPyTorchModel) for model in models)
        else ModelList(*models)
    )
