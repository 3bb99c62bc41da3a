"""The one way from a dataset to a posterior: models of the outputs, the system's logic, and crashes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import torch
from botorch.models import ModelListGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model, ModelList
from torch import Generator, Tensor
from torch.nn.functional import pad

from activerel._state import StateDict, Stateful, stored
from activerel.data import Context, Dataset, match
from activerel.models.ensemble import Ensemble, combine
from activerel.models.interfaces import Posterior, Predictor
from activerel.models.pathwise.dispatch import draw_paths, select_paths
from activerel.models.piecewise import in_own_units
from activerel.models.remapped import KnownAtRuns, Remapped
from activerel.models.scatter import OfOneRun, ScatterAsInput
from activerel.models.system import SystemPredictor
from activerel.models.transforms import MappedPredictor, shifted
from activerel.surrogates.base import MarginFit, MarginModel, Output, StatefulModel
from activerel.surrogates.crashes import Readings, crash_readings
from activerel.surrogates.noise import failure_level, rounding_step


class Joint(NamedTuple):
    """The two readings of crashes over all that is random, and the failed runs as points of that space."""

    posterior: Posterior
    if_crashes_are_safe: Posterior | None
    failures: Tensor


@stored
@dataclass(frozen=True)
class Origin:
    """All that a builder needs to make a surrogate again: the runs, and its own state once it had them."""

    data: Dataset
    state: StateDict


@dataclass(frozen=True)
class Surrogate:
    """All that is believed of the simulator after some runs.

    Attributes:
        posterior: Of the system's margin over standard normal space, with crashes read as `on_crash` says.
        if_crashes_are_safe: The other reading, when crashes are of unknown meaning.
        fits: One for each of the `m` `outputs`, over their own space.
            A published method models only a system's combined margin.
        build_model: Makes the user's view: a BoTorch model of the output over physical inputs.
        trusted: False when the runs show that the kind of model cannot describe some output.
    """

    context: Context
    data: Dataset
    posterior: Posterior
    if_crashes_are_safe: Posterior | None
    outputs: Sequence[Output]
    fits: Sequence[MarginFit]
    build_model: Callable[[], Model | None]
    warnings: tuple[str, ...]
    trusted: bool
    origin: Origin

    @property
    def predictor(self) -> Predictor:
        """The likeliest Gaussian process in the posterior; for the published methods, the only one."""
        return self.posterior.members[0]

    @cached_property
    def joint(self) -> Joint:
        """What pf is integrated on. Intrinsic scatter makes one more standard normal input of each output."""
        context, data = self.context, self.data
        if context.problem.noise != "intrinsic":
            return Joint(self.posterior, self.if_crashes_are_safe, data.failures)
        # Twice a sample variance's error, for how the scatter varies over the inputs.
        error = 1 / math.sqrt(max(len(data.U) - context.dim - 2, 2))
        margins = [
            fit.posterior.map(partial(ScatterAsInput, dim=context.dim, column=column, size_error=error))
            for column, fit in enumerate(self.fits, start=context.dim)
        ]
        return Joint(*_readings(margins, data, context), pad(data.failures, (0, len(margins))))

    def log_below(self, X: Tensor, level: float | Sequence[float]) -> Tensor:
        """`... x m`: the log probability that each output is at or below a level, at physical `... x d`.

        `level` is in the outputs' own units: one for all, or one for each. Like `sample_paths`, this is of
        the outputs that runs give, and knows nothing of crashes.
        """
        U, below = self.context.model_space.standard(X), []
        for margin, output in zip(_of_one_run(self._margins(level), self.context), self.outputs, strict=True):
            below.append(margin.map(partial(MappedPredictor, factor=output.sign)).log_failure(U))
        return torch.stack(below, -1)

    def sample_paths(self, count: int, generator: Generator) -> Callable[[Tensor], Tensor]:
        """Independent draws of the outputs, as a function from physical `n x d` to `count x n x m`."""
        which = torch.arange(count, device=generator.device)
        margins = self._margins([output.threshold for output in self.outputs])
        margins = [margin.map(in_own_units) for margin in margins]
        runs = self.data.seen_in(self.context.model_space).U
        paths = [select_paths(draw_paths(margin, runs, count, generator), which) for margin in margins]

        def outputs(X: Tensor) -> Tensor:
            U = self.context.model_space.standard(X).expand(count, -1, -1)
            values = [output.from_margin(path(U)) for output, path in zip(self.outputs, paths, strict=True)]
            return torch.stack(values, -1)

        return outputs

    def at_threshold(self, threshold: float | Sequence[float]) -> Readings:
        """`posterior` and `if_crashes_are_safe` for another threshold. Any estimator takes them."""
        data, margins = self.data, _of_one_run(self._margins(threshold), self.context)
        shifts = data.margin.new_tensor(self._shifts(threshold))
        values = data.margins - shifts if len(shifts) > 1 else data.margin[:, None] - shifts
        margin = self.context.problem.system_margin(values) if len(shifts) > 1 else values[:, 0]
        failed = torch.cat([margin <= 0, data.failed[len(margin) :]])
        return _readings(margins, replace(data, failed=failed), self.context)

    def _shifts(self, level: float | Sequence[float]) -> list[float]:
        """Each output's margin at the level."""
        levels = [level] * len(self.fits) if isinstance(level, int | float) else level
        if len(levels) != len(self.fits):
            raise ValueError(f"Got {len(levels)} levels, but the method modelled {len(self.fits)} outputs.")
        return [out.sign * (value - out.threshold) for out, value in zip(self.outputs, levels, strict=True)]

    def _margins(self, level: float | Sequence[float]) -> list[Posterior]:
        """Each output's margin from the level."""
        pairs = list(zip(self.fits, self._shifts(level), strict=True))
        if not all(fit.posterior.is_gaussian for fit in self.fits):
            raise ValueError("The output jumps or has two values, so its model knows only which side fails.")
        return [fit.posterior.map(partial(shifted, level=by)) for fit, by in pairs]


class SurrogateBuilder(Stateful):
    """Refits a study's surrogate as runs come in.

    Args:
        start: Makes the model of one margin.
        per_output: Whether each output of a system gets a model, or only their combined margin.
    """

    unsaved = ("_context", "_start")

    def __init__(
        self, context: Context, start: Callable[[Output], MarginModel], per_output: bool = False
    ) -> None:
        self._context, self._start, self._per_output = context, start, per_output
        self._models: list[MarginModel] = []

    def load_state_dict(self, state: StateDict) -> None:
        self._models = [*map(self._start, self._outputs(len(state["_models"])))]
        super().load_state_dict(state)

    def build(self, data: Dataset, generator: Generator) -> Surrogate:
        values, seen = self._values(data), data.seen_in(self._context.model_space)
        # The number of outputs is not known before the first run.
        self._models = self._models or [*map(self._start, self._outputs(len(values)))]
        fits = [model.fit(seen, y, generator) for model, y in zip(self._models, values, strict=True)]
        return self._joined(fits, Origin(data, self.state_dict()))

    def rebuild(self, origin: Origin) -> Surrogate:
        """A surrogate that was built earlier, with no fitting. This builder stays as it is."""
        earlier = SurrogateBuilder(self._context, self._start, self._per_output)
        earlier.load_state_dict(origin.state)
        return earlier.current(origin)

    def current(self, origin: Origin) -> Surrogate:
        pairs = zip(cast(list[StatefulModel], self._models), self._values(origin.data), strict=True)
        seen = origin.data.seen_in(self._context.model_space)
        return self._joined([model.current(seen, y) for model, y in pairs], origin)

    def _values(self, data: Dataset) -> list[Tensor]:
        return list(data.margins.T) if self._per_output else [data.margin]

    def _outputs(self, count: int) -> list[Output]:
        return [Output.of(self._context.problem, k if self._per_output else None) for k in range(count)]

    def _joined(self, fits: Sequence[MarginFit], origin: Origin) -> Surrogate:
        context, data, outputs = self._context, origin.data, self._outputs(len(fits))
        if data.space.is_discrete:
            fits = [*map(_between_values, fits, self._values(data))]
        posterior, if_safe = _readings(_of_one_run([fit.posterior for fit in fits], context), data, context)
        warnings, trusted = sum((fit.warnings for fit in fits), ()), all(fit.trusted for fit in fits)
        model = partial(_user_model, fits)
        return Surrogate(context, data, posterior, if_safe, outputs, fits, model, warnings, trusted, origin)


def _between_values(fit: MarginFit, y: Tensor) -> MarginFit:
    """On a grid of margins, one of exactly zero is sure to fail, but a model would give it even odds."""
    step = rounding_step(y) or float((y % 1 == 0).all())
    if not (fit.posterior.is_gaussian and (level := failure_level(y, step))):
        return fit
    return replace(fit, posterior=fit.posterior.map(partial(shifted, level=level)))


def _of_one_run(margins: Sequence[Posterior], context: Context) -> Sequence[Posterior]:
    """With intrinsic scatter added. Its tail is real, so it is not trimmed as a model's own is."""
    if context.problem.noise != "intrinsic":
        return margins
    return [
        Ensemble([*map(OfOneRun, margin.members)], margin.weights, trim_beyond=40.0) for margin in margins
    ]


def _readings(margins: Sequence[Posterior], data: Dataset, context: Context) -> Readings:
    """The system's margin over the problem's standard normal space, from the outputs' own."""
    if len(margins) > 1:
        cut_sets = context.problem.cut_sets(len(margins))
        margins = [combine(margins, partial(SystemPredictor, cut_sets=cut_sets))]
    inputs = context.model_space
    posterior, if_safe = crash_readings(margins[0], data.seen_in(inputs), context.on_crash)

    def remapped(reading: Posterior, failed: Tensor) -> Posterior:
        if inputs.is_remapped:
            reading = reading.map(
                partial(Remapped, transform=inputs.from_original, inverse=inputs.to_original)
            )
        if data.space.is_discrete and context.problem.noise != "intrinsic":
            reading = reading.map(partial(KnownAtRuns, find=partial(_run_at, data), failed=failed))
        return reading

    but_crashes = pad(data.failed[: len(data.U)], (0, len(data.crashed)))
    return remapped(posterior, data.failed), if_safe and remapped(if_safe, but_crashes)


def _run_at(data: Dataset, U: Tensor) -> Tensor:
    return match(data.space.as_run(U.detach().flatten(0, -2)), data.visited).view(U.shape[:-1])


def _user_model(fits: Sequence[MarginFit]) -> Model | None:
    models = [fit.model if fit.model is None or isinstance(fit.model, Model) else fit.model() for fit in fits]
    if len(models) == 1 or None in models:
        return None if None in models else models[0]
    are_gps = all(isinstance(model, GPyTorchModel) for model in models)
    return ModelListGP(*models) if are_gps else ModelList(*models)
