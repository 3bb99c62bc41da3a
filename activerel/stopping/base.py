"""The interface of a stopping criterion, and how several decide together."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

from scipy.special import ndtri
from torch import Generator, Tensor

from activerel._options import Options
from activerel._state import Stateful, stored
from activerel.data import Context, Dataset, Query
from activerel.estimators.posterior import PfEstimate
from activerel.models.interfaces import Posterior
from activerel.models.transforms import MappedPredictor
from activerel.sampling.mixture import Proposal
from activerel.surrogates.surrogate import Surrogate

MET, NOT_MET, UNDECIDED = "met", "not met", "undecided"
NEGLIGIBLE_PF = 1e-14
"""No study looks for a failure that is rarer."""
UNSEEN_MODES = 1.5
"""Room for another mode or two as large as those that are known, or for a kink that was smoothed over."""


@stored
@dataclass(frozen=True)
class Assessment:
    """A method's answer from the runs so far: what criteria judge, and the next points are chosen from.

    Attributes:
        done: The method wants no further run. For a criterion: all those before it are met.
        trusted: False when one of the `warnings` says that pf may lie outside the interval, as when a search
            ended at its limit. Even a narrow interval is then not called converged, and meets no target.
        is_explored: Whether runs have ruled out the other failure modes that would matter. No target is met
            without that.
        is_checked: Whether the interval rests on checks against the simulator.
        diagnostics: Figures for the history. Nothing depends on them.
        unseen: The largest `unseen` of the criteria that are not met.
        best_guess: What to report in place of the mean, which a skewed posterior puts far too high.
        runs_needed: About how many more runs a stop would take, if the method can say.
        proposal: The importance density, whose components lie on the failure regions, if the method has one.
        with_scatter: Under intrinsic scatter, the estimate whose nodes still have the scatter's columns.
        verdict: Against the study's `max_pf`, once the interval gives one.
        negligible: A hidden mode of this probability would not matter, even if it exceeds `rtol * pf`.
        focus: Of a curve, the assessment at the threshold that the next runs are for.
        curve: Once a curve is done, each threshold with its pf and the two ends of its interval.
    """

    surrogate: Surrogate
    estimate: PfEstimate
    done: bool = False
    trusted: bool = True
    is_explored: bool = False
    is_checked: bool = False
    warnings: tuple[str, ...] = ()
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    proposal: Proposal | None = None
    unseen: float = 0.0
    best_guess: float | None = None
    runs_needed: int | None = None
    with_scatter: PfEstimate | None = None
    verdict: str | None = None
    negligible: float = 0.0
    focus: "Assessment | None" = None
    curve: tuple[tuple[float, float, float, float], ...] = ()

    @property
    def pf(self) -> float:
        return self.best_guess or self.estimate.pf

    @property
    def data(self) -> Dataset:
        return self.surrogate.data

    @property
    def posterior(self) -> Posterior:
        return self.surrogate.posterior

    @property
    def is_mostly_failing(self) -> bool:
        return self.estimate.pf > 0.5

    @property
    def half_width(self) -> float:
        """The estimate's. But one failing output everywhere leaves no safe side to measure it against."""
        data, (low, high) = self.data, self.estimate.interval
        is_certain = self.is_mostly_failing and data.is_constant and bool((data.margin <= 0).all())
        return (high - low) / (2 * self.estimate.pf) if is_certain else self.estimate.half_width

    def on_rarer_side(self) -> "Assessment":
        """For exploration: if most inputs fail, the runs, the posterior and pf with the sides exchanged."""
        if not self.is_mostly_failing:
            return self
        data, posterior = self.data, self.posterior.map(partial(MappedPredictor, factor=-1))
        data = replace(data, margins=-data.margins, margin=-data.margin, failed=~data.failed)
        surrogate = replace(self.surrogate, data=data, posterior=posterior)
        (low, high), tail = self.estimate.interval, self.estimate.tail
        estimate = replace(
            self.estimate, pf=tail, interval=(1 - high, 1 - low), log_failure=self.estimate.log_rarer
        )
        return replace(self, surrogate=surrogate, estimate=estimate, proposal=None)

    @property
    def rules_out_failure(self) -> bool:
        """No run has failed, and the whole interval is negligible."""
        return not len(self.data.failures) and self.estimate.interval[1] < NEGLIGIBLE_PF


class StoppingCriterion(Stateful, ABC):
    """One condition for a study to stop. It may ask for runs in order to decide.

    Its state changes in `update` alone, and depends only on that method's arguments.

    Attributes:
        is_met: As of the last update.
        warnings: What the result should say.
        trusted: False when one of those says that pf may lie outside the interval.
        has_explored: Whether it has ruled out the other failure modes that would matter.
        unseen: Until it is met, each end of the interval is moved out by a factor of one plus this.
        needless_for: The verdicts that do not wait for it.
    """

    is_met = False
    unseen = 0.0
    trusted = True
    has_explored = False
    warnings: tuple[str, ...] = ()
    needless_for: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def update(self, state: Assessment, generator: Generator) -> None:
        """Set `is_met`. It may be called again for the same runs, with a finer estimate."""

    def queries(self, state: Assessment, q: int, pending: Tensor) -> Query:
        """Up to `q` standard normal points that it needs run, other than the `p x d` pending ones."""
        return Query(pending[:0])


@dataclass(frozen=True, kw_only=True)
class StoppingOptions(Options, ABC):
    """The settings of a criterion that the default method can use."""

    @abstractmethod
    def start(self, context: Context, generator: Generator) -> StoppingCriterion: ...


class StoppingRule(Stateful):
    """A study may stop once it is precise or has given up on failure, and all the `guards` are met.

    Each guard is told, as `state.done`, whether all before it are met, so that it can put off costly runs.

    Args:
        search_runs: It gives up when the surrogate rules failure out, but not with fewer runs than this.
    """

    def __init__(
        self, precision: StoppingCriterion, *guards: StoppingCriterion, search_runs: float = 0
    ) -> None:
        self.precision, self.guards, self._search_runs = precision, guards, search_runs

    def apply(self, state: Assessment, generator: Generator) -> Assessment:
        """The assessment with `done` and `is_explored` set, and the criteria's warnings added."""
        self.precision.update(state, generator)
        gives_up = state.rules_out_failure and len(state.data) >= self._search_runs
        state = replace(state, done=self.precision.is_met or gives_up)
        has_explored = False
        for guard in self.guards:
            if state.done and state.verdict in guard.needless_for:
                continue
            guard.update(state, generator)
            has_explored |= guard.has_explored
            state = replace(
                state,
                done=state.done and guard.is_met,
                trusted=state.trusted and guard.trusted,
                warnings=state.warnings + guard.warnings,
            )
            state = state if guard.is_met else replace(state, unseen=max(state.unseen, guard.unseen))
        return replace(state, is_explored=state.done and has_explored)

    def queries(self, state: Assessment, q: int, pending: Tensor) -> Query:
        """Those of the last guard that has any: it is the nearest to ending the study."""
        for guard in reversed(self.guards):
            if state.verdict not in guard.needless_for and (query := guard.queries(state, q, pending)):
                return query
        return self.precision.queries(state, q, pending)


class BatchSize(Stateful):
    """How many runs came with the `latest` update that brought any. As many are likely to be asked for."""

    def __init__(self) -> None:
        self._runs, self.latest = 0, 1

    def update(self, data: Dataset) -> None:
        if len(data) > self._runs:
            self._runs, self.latest = len(data), len(data) - self._runs


def distance_that_matters(state: Assessment) -> float:
    """From the origin to a half-space that holds the probability `rtol * pf`, or the `negligible` one."""
    probability = min(max(state.surrogate.context.rtol * state.estimate.pf, NEGLIGIBLE_PF), 0.1)
    return -float(ndtri(max(probability, state.negligible)))


def looks_safe(posterior: Posterior, U: Tensor) -> Tensor:
    return posterior.log_failure(U) < -math.log(2)
