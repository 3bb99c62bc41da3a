"""The default method: averaged kriging models, importance sampling on them, and a guarded stop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from activerel._options import Options, count, flag, number, options_of, resolve, setting, several
from activerel.acquisition.optimize import sur_batch
from activerel.data import HIGH_DIMENSION, Context, Dataset, Query
from activerel.estimators.posterior import (
    SAMPLING_SHARE,
    AdaptiveSampler,
    PfEstimate,
    summarise,
    with_likely_failures,
)
from activerel.estimators.target import Z_95
from activerel.methods.base import Learner, Method
from activerel.stopping import STOPPING
from activerel.stopping.base import Assessment, StoppingOptions, StoppingRule
from activerel.stopping.boundary import BoundarySample
from activerel.stopping.exploration import Exploration
from activerel.stopping.noise import ClosePairs
from activerel.stopping.outliers import Outliers
from activerel.stopping.precision import Precision
from activerel.stopping.unfinished import unfinished
from activerel.stopping.validation import Validation
from activerel.surrogates import SURROGATES
from activerel.surrogates.averaging import Averaging
from activerel.surrogates.base import SurrogateOptions
from activerel.surrogates.builder import Surrogate, SurrogateBuilder
from activerel.surrogates.candidates import FitModel
from activerel.surrogates.selection import check_model

_CHANGED = "The method's {} options are not the defaults, so its published accuracy may not hold."
# Beyond one for each input. With fewer, a trend can pass for intrinsic scatter, and scatter for a trend.
_RUNS_FOR_SCATTER = 25
# In sampling errors.
_AGREEMENT = 3.0
_DESIGN_OF_MANY, _DESIGN_WITH_GRADIENTS, _DESIGN_OF_MANY_WITH_GRADIENTS = 24, 6, 4


@dataclass(frozen=True, kw_only=True)
class Estimation(Options):
    """How the default method samples its surrogate, and how narrow an interval it waits for.

    Args:
        search_growth: The failure regions are sought afresh whenever the runs have grown by this factor.
        sur_nodes: The number of points on which `qSUR` is computed, and among which the next run is chosen.
        interval_floor: The interval reaches at least the misclassified probability on each side. Errors of
            opposite sign cancel in the posterior draws, but only as far as the correlations are right.
        pieces_share: For an output in pieces, it reaches at least this share of `rtol`. Exploration does not
            look for a further piece that would change pf by less than `rtol`.
        model_share: The share of `rtol` that the surrogate's error may take, beside the sampling error.
        crash_share: The share for an interval that spans crashes counted as failed and as safe.
    """

    name: ClassVar[str] = "estimation"
    search_growth: float = number(1.3)
    sur_nodes: int = count(250)
    interval_floor: bool = flag(True)
    pieces_share: float = number(0.75, -math.inf, 0.95)
    model_share: float = number(0.97, 0, 1)
    crash_share: float = number(0.9, 0, 1)


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default method. It needs no tuning.

    An option object can also be given by its name, or as a dict of `name` and its settings.

    Args:
        initial_points: The size of the initial design. By default `2 d + 2`, within 7 and `d + 10`. It is
            24 for more than 20 inputs, and 6 or 4 with gradients.
        model: Replaces the kriging models: a function from `n x d` physical inputs and `n x 1` outputs to a
            fitted single-output Gaussian BoTorch model. It is called for each output of a system.
        surrogate: An `Averaging`.
        estimation: An `Estimation`.
        stopping: The criteria that must be met besides a narrow interval. Leave one out to switch it off.
    """

    name: ClassVar[str] = "auto"
    counts_scatter: ClassVar[bool] = True
    initial_points: int | None = count(None, minimum=3)
    model: FitModel | None = setting(None, check_model)
    surrogate: SurrogateOptions = options_of(Averaging(), SURROGATES, SurrogateOptions)
    estimation: Estimation = options_of(Estimation())
    stopping: Sequence[StoppingOptions] = several(
        (Validation(), Exploration(), Outliers(), ClosePairs()),
        partial(resolve, kinds=STOPPING, base=StoppingOptions),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len({options.name for options in self.stopping}) < len(self.stopping):
            raise ValueError("stopping names a criterion twice; keep one.")
        if self.model is not None and not isinstance(self.surrogate, Averaging):
            raise ValueError(
                f"surrogate={self.surrogate.name!r} and model= each replace kriging; give only one."
            )

    def design_size(self, dim: int) -> int:
        return self.initial_points or (
            max(7, min(2 * dim + 2, dim + 10)) if dim <= HIGH_DIMENSION else _DESIGN_OF_MANY
        )

    def design_size_with_gradients(self, dim: int) -> int:
        surrogate = self.surrogate
        if not (isinstance(surrogate, Averaging) and surrogate.gradients) or self.model or surrogate.model:
            return self.design_size(dim)
        return self.initial_points or (
            _DESIGN_WITH_GRADIENTS if dim <= HIGH_DIMENSION else _DESIGN_OF_MANY_WITH_GRADIENTS
        )

    def design(self, n: int, context: Context, generator: Generator) -> Tensor:
        """The median point, which a wide design would leave out, and the wide design.

        With many inputs the median is far from every point that is likely, and is left out.
        """
        if context.dim > HIGH_DIMENSION:
            return super().design(n, context, generator)
        wide = super().design(n - 1, context, generator)
        return torch.cat([torch.zeros_like(wide[:1]), wide])

    def check(self, context: Context) -> None:
        is_built_in = (
            self.model is None and isinstance(self.surrogate, Averaging) and not self.surrogate.model
        )
        if context.problem.noise == "intrinsic" and not is_built_in:
            raise ValueError(
                "noise='intrinsic' needs the built-in surrogate, which fits the scatter; leave out model= "
                "and surrogate=."
            )

    def start(self, context: Context, generator: Generator) -> Learner[Any]:
        return _AutoLearner(self, context, generator)


class _AutoLearner(Learner[Auto]):
    def __init__(self, settings: Auto, context: Context, generator: Generator) -> None:
        super().__init__(settings, context)
        surrogate = settings.surrogate
        if settings.model is not None and isinstance(surrogate, Averaging):
            surrogate = replace(surrogate, model=settings.model)
        sharing = None
        if isinstance(surrogate, Averaging) and surrogate.shared_kernels and surrogate.model is None:
            is_plain = context.problem.noise != "intrinsic" and not context.space.is_discrete
            sharing = surrogate.calibration if is_plain else None
        self.builder = SurrogateBuilder(context, surrogate.start, True, sharing)
        self.sampler = AdaptiveSampler(settings.estimation.search_growth)
        self.boundary = BoundarySample()
        rtol, share = context.rtol, settings.estimation.model_share
        fewest = context.dim + _RUNS_FOR_SCATTER if context.problem.noise == "intrinsic" else 0
        precision = Precision(
            lambda s: (
                s.estimate.model_error / rtol
                if len(s.data) >= fewest and not self.boundary.is_too_small
                else math.inf
            ),
            share,
        )
        guards = [options.start(context, generator) for options in settings.stopping]
        changed = " and ".join(
            key for key in ("surrogate", "estimation", "stopping") if key in settings.changed()
        )
        self.warnings = (_CHANGED.format(changed),) if changed else ()
        self.rule = StoppingRule(precision, *guards)

    def update(self, data: Dataset, generator: Generator) -> Assessment:
        surrogate, rtol = self.builder.build(data, generator), self.context.rtol
        (posterior, _, failures), runs = surrogate.joint, len(data)
        state = self._assess(surrogate, self.sampler.follow(posterior, failures, runs, generator), generator)
        if not state.done:
            return self._unfinished(state, generator)
        # Before a stop, the regions are sought afresh and sampled precisely, and all must hold again.
        precise = self.sampler.search(posterior, failures, runs, SAMPLING_SHARE * rtol, generator)
        state = self._assess(surrogate, precise, generator)
        is_narrow = state.estimate.half_width <= rtol and self._has_room_for_crashes(state, generator)
        return state if state.done and (state.rules_out_failure or is_narrow) else unfinished(state)

    def _assess(self, surrogate: Surrogate, estimate: PfEstimate, generator: Generator) -> Assessment:
        inflation = max(fit.inflation for fit in surrogate.fits)
        diagnostics = {"misclassified": estimate.misclassified, "widening": inflation}
        estimate = self._floored(estimate, surrogate)
        state = Assessment(surrogate, estimate, warnings=self.warnings, diagnostics=diagnostics)
        if self.context.problem.noise == "intrinsic":
            # The criteria choose runs, and no run can choose its scatter.
            nodes = replace(estimate.nodes, U=estimate.nodes.U[:, : self.context.dim])
            of_inputs = replace(estimate, nodes=nodes, log_failure=surrogate.posterior.log_failure(nodes.U))
            state = replace(state, estimate=of_inputs, with_scatter=estimate)
        else:
            state = replace(state, proposal=self.sampler.proposal)
            if self.context.dim > HIGH_DIMENSION:
                state = self.boundary.apply(state, generator)
        return self.rule.apply(state, generator)

    def _unfinished(self, state: Assessment, generator: Generator) -> Assessment:
        estimate, (posterior, _, failures) = state.with_scatter or state.estimate, state.surrogate.joint
        if (
            not state.is_checked
            and (found := with_likely_failures(posterior, estimate, failures, generator)) is not estimate
        ):
            found = self._floored(found, state.surrogate)
            figures = replace(
                state.estimate, median=found.median, plug_in=found.plug_in, interval=found.interval
            )
            state = replace(state, estimate=figures)
        return unfinished(state)

    def _floored(self, estimate: PfEstimate, surrogate: Surrogate) -> PfEstimate:
        if estimate.pf == 0 or not self.settings.estimation.interval_floor:
            return estimate
        has_pieces = any(fit.has_pieces for fit in surrogate.fits)
        least = self.settings.estimation.pieces_share * self.context.rtol if has_pieces else 0.0
        reach = estimate.pf * max(math.hypot(estimate.misclassified, Z_95 * estimate.cov), least)
        return estimate.including(estimate.pf - reach, estimate.pf + reach)

    def _has_room_for_crashes(self, state: Assessment, generator: Generator) -> bool:
        """The result's interval spans both readings of a crash. Where runs can narrow it, they must."""
        if (lower := state.surrogate.joint.if_crashes_are_safe) is None:
            return True
        estimate = state.with_scatter or state.estimate
        rtol, share = self.context.rtol, self.settings.estimation.crash_share
        if_safe = summarise(lower, estimate.nodes, lower.log_failure(estimate.nodes.U), generator)
        is_narrow = estimate.interval[1] - if_safe.interval[0] <= 2 * share * rtol * estimate.pf
        return is_narrow or estimate.pf - if_safe.pf > rtol * estimate.pf

    def conclude(self, state: Assessment, generator: Generator) -> Assessment:
        """From a fresh and precise sample, unless only the scatter of a vague posterior sets that apart."""
        if state.done or state.is_checked:
            return state
        step, fresh = state.estimate, self.resampled(state, generator).estimate
        precise = replace(state, estimate=self._floored(fresh, state.surrogate), with_scatter=None)
        precise = self._unfinished(precise, generator)
        error, (low, high) = math.hypot(step.cov, fresh.cov), step.interval
        has_missed = not (step.pf > 0 and abs(fresh.pf - step.pf) <= _AGREEMENT * error * step.pf)
        agrees = abs(precise.pf - state.pf) <= Z_95 * step.cov * state.pf and low <= precise.pf <= high
        return (
            precise
            if has_missed or agrees
            else replace(state, estimate=step.including(precise.pf, precise.pf))
        )

    def propose(self, state: Assessment, q: int, pending: Tensor, generator: Generator) -> Query:
        if query := self.rule.queries(state, q, pending) or self.boundary.queries(state.data, q, pending):
            return query
        estimate, size = state.with_scatter or state.estimate, self.settings.estimation.sur_nodes
        nodes, log_failure = estimate.nodes, estimate.log_failure
        pending = pad(pending, (0, nodes.U.shape[-1] - self.context.dim))
        query = sur_batch(state.surrogate.joint.posterior, nodes, log_failure, size, q, pending, generator)
        return replace(query, U=query.U[:, : self.context.dim])
