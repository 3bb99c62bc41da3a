"""The one way from a dataset to a posterior: models of the outputs, the system's logic, and crashes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import torch
from botorch.models.model import Model
from torch import Generator, Tensor
from torch.nn.functional import pad

from activerel._state import StateDict, Stateful, stored
from activerel._systems import deciding_column
from activerel.data import Context, Dataset
from activerel.models.interfaces import Posterior, Predictor
from activerel.models.pathwise.dispatch import draw_paths, select_paths
from activerel.models.piecewise import in_own_units
from activerel.models.scatter import ScatterAsInput
from activerel.models.transforms import MappedPredictor, shifted
from activerel.surrogates.base import MarginFit, MarginModel, Output, StatefulModel
from activerel.surrogates.calibration import Calibration
from activerel.surrogates.crashes import Readings
from activerel.surrogates.joining import (
    between_values,
    join_outputs,
    join_with_shared,
    medians_of,
    of_one_run,
    user_model,
    with_crashes,
)
from activerel.surrogates.shared import MOST_APART, SharedOutputs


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
        of_outputs: The same with no regard to crashes, over the outputs' own space.
        medians: From `n x d` points of that space to each output's margin, in its own units.
        fits: One for each of the `m` `outputs`, over their own space.
            A published method models only a system's combined margin.
        build_model: Makes the user's view: a BoTorch model of the output over physical inputs.
        trusted: False when the runs show that the kind of model cannot describe some output.
    """

    context: Context
    data: Dataset
    posterior: Posterior
    if_crashes_are_safe: Posterior | None
    of_outputs: Posterior
    medians: Callable[[Tensor], Tensor]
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
        return Joint(
            *with_crashes(join_outputs(margins, context), data, context),
            pad(data.failures, (0, len(margins))),
        )

    def median_margins(self, U: Tensor) -> Tensor:
        """`n x m`: each output's margin in its own units, at `n x d` standard normal points."""
        return self.medians(self.context.model_space.from_original(U))

    def deciding(self, margins: Tensor) -> Tensor:
        """For `n x m` margins, the output that decides the system's state, whatever the outputs' units."""
        return deciding_column(margins / self.data.units, self.context.problem.cut_sets(margins.shape[-1]))

    def log_below(self, X: Tensor, level: float | Sequence[float]) -> Tensor:
        """`... x m`: the log probability that each output is at or below a level, at physical `... x d`.

        `level` is in the outputs' own units: one for all, or one for each. Like `sample_paths`, this is of
        the outputs that runs give, and knows nothing of crashes.
        """
        U, below = self.context.model_space.standard(X), []
        for margin, output in zip(of_one_run(self._margins(level), self.context), self.outputs, strict=True):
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
        data, margins = self.data, of_one_run(self._margins(threshold), self.context)
        shifts = data.margin.new_tensor(self._shifts(threshold))
        values = data.margins - shifts if len(shifts) > 1 else data.margin[:, None] - shifts
        margin = self.context.problem.system_margin(values) if len(shifts) > 1 else values[:, 0]
        failed = torch.cat([margin <= 0, data.failed[len(margin) :]])
        return with_crashes(join_outputs(margins, self.context), replace(data, failed=failed), self.context)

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
        sharing: If many outputs may share kernels, how those models are calibrated.
    """

    unsaved = ("_context", "_start")

    def __init__(
        self,
        context: Context,
        start: Callable[[Output], MarginModel],
        per_output: bool = False,
        sharing: Calibration | None = None,
    ) -> None:
        self._context, self._start, self._per_output = context, start, per_output
        self._sharing, self._shared = sharing, SharedOutputs(context, sharing or Calibration())
        self._columns: list[int] = []
        self._models: list[MarginModel] = []

    def load_state_dict(self, state: StateDict) -> None:
        self._models = [self._start(self._output(column)) for column in state["_columns"]]
        super().load_state_dict(state)

    def build(self, data: Dataset, generator: Generator) -> Surrogate:
        seen = self._seen(data)
        values = self._values(seen)
        # The number of outputs is not known before the first run.
        shares = self._sharing is not None and values.shape[-1] > MOST_APART
        columns = self._shared.own_columns(seen, self._columns) if shares else [*range(values.shape[-1])]
        former = dict(zip(self._columns, self._models, strict=True))
        self._columns, self._models = (
            columns,
            [former.get(k) or self._start(self._output(k)) for k in columns],
        )
        pairs = zip(columns, self._models, strict=True)
        fits = {k: model.fit(seen.of_output(k), values[:, k], generator) for k, model in pairs}
        if shares:
            self._shared.update(seen, [*fits.values()])
        return self._joined(fits, seen, Origin(data, self.state_dict()))

    def rebuild(self, origin: Origin) -> Surrogate:
        """A surrogate that was built earlier, with no fitting. This builder stays as it is."""
        earlier = SurrogateBuilder(self._context, self._start, self._per_output, self._sharing)
        earlier.load_state_dict(origin.state)
        return earlier.current(origin)

    def current(self, origin: Origin) -> Surrogate:
        seen = self._seen(origin.data)
        values, pairs = (
            self._values(seen),
            zip(self._columns, cast(list[StatefulModel], self._models), strict=True),
        )
        return self._joined(
            {k: model.current(seen.of_output(k), values[:, k]) for k, model in pairs}, seen, origin
        )

    def _seen(self, data: Dataset) -> Dataset:
        if not self._per_output:
            data = replace(data, gradients=None)
        elif data.held_out.any():
            data = data.where(~data.held_out)
        return data.seen_in(self._context.model_space)

    def _values(self, data: Dataset) -> Tensor:
        return data.margins if self._per_output else data.margin[:, None]

    def _output(self, column: int) -> Output:
        return Output.of(self._context.problem, column if self._per_output else None)

    def _joined(self, own: dict[int, MarginFit], seen: Dataset, origin: Origin) -> Surrogate:
        context, data, values = self._context, origin.data, self._values(seen)
        outputs = [*map(self._output, range(values.shape[-1]))]
        if data.space.is_discrete:
            own = {k: between_values(fit, values[:, k]) for k, fit in own.items()}
        margins = {k: fit.posterior for k, fit in own.items()}
        if len(own) == len(outputs):
            fits, shared = [*own.values()], None
            of_outputs = join_outputs(of_one_run([*margins.values()], context), context)
        else:
            shared = self._shared.current(seen, [*own])
            fits = [fit for _, fit in sorted((own | shared.fits(outputs, seen.X)).items())]
            of_outputs = join_with_shared(margins, shared, context)
        readings, medians = (
            with_crashes(of_outputs, data, context),
            partial(medians_of, margins, shared, len(fits)),
        )
        warnings, trusted = sum((fit.warnings for fit in own.values()), ()), all(fit.trusted for fit in fits)
        model = partial(user_model, fits)
        return Surrogate(
            context, data, *readings, of_outputs, medians, outputs, fits, model, warnings, trusted, origin
        )
