"""The default method: averaged kriging models, importance sampling on them, and a guarded stop."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Generator, Tensor

from activerel._checks import check_count
from activerel.acquisition.optimize import first_failure, sur_batch
from activerel.data import Context, Dataset
from activerel.estimators.adaptive import AdaptiveSampler
from activerel.estimators.posterior import PfEstimate, summarise
from activerel.estimators.target import Z_95
from activerel.methods.base import SAMPLING_SHARE, Learner, Method
from activerel.models.ensemble import Consensus
from activerel.sampling.resampling import systematic
from activerel.stopping.base import Assessment
from activerel.stopping.exploration import NEGLIGIBLE_PF, HalfSpaceExploration
from activerel.stopping.outliers import OutlierCriterion
from activerel.stopping.validation import ValidationCriterion
from activerel.surrogates.builder import AveragingFitter

_SUR_NODES = 250
_SEARCH_GROWTH = 1.3
# Probes and audits also teach the model, so they begin before it is precise.
_PROBING_DOUBT = 0.3
# In units of rtol. The first leaves room for the final sampling error.
_PRECISE_ERROR, _AUDITING_ERROR, _LOST_ERROR, _AUDITED_SHARE = 0.97, 1.5, 3.0, 1.5
# Likewise, with room for the result's own sampling of the lower reading.
_BOTH_READINGS = 0.9


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default method. It needs no tuning.

    Args:
        initial_points: The size of the initial design. By default `2 d + 2`, within 7 and `d + 10`.
    """

    name: ClassVar[str] = "auto"
    initial_points: int | None = None

    def __post_init__(self) -> None:
        if self.initial_points is not None:
            check_count("initial_points", self.initial_points, minimum=3)

    def design_size(self, dim: int) -> int:
        return self.initial_points or max(7, min(2 * dim + 2, dim + 10))

    def start(self, context: Context) -> Learner:
        return _AutoLearner(context)


class _AutoLearner(Learner):
    """It stops when the interval is narrow, no probe or lead is worth a run, and both audits have passed."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.fitter, self.tracker, self.searched_at = AveragingFitter(context), AdaptiveSampler(), 0
        self.auditor, self.leads = (
            ValidationCriterion(context.problem.inputs),
            OutlierCriterion(context.problem.inputs),
        )

    def design(self, n: int, generator: Generator) -> Tensor:
        """The median point, which a wide design would leave out, and the wide design."""
        wide = super().design(n - 1, generator)
        return torch.cat([torch.zeros_like(wide[:1]), wide])

    def update(self, runs: Dataset, generator: Generator) -> Assessment:
        self.runs, rtol = runs, self.context.rtol
        if not self.searched_at:
            self.blind_spots = HalfSpaceExploration(self.context.problem.inputs, generator)
        self.posterior, self.surrogate = self.fitter.fit(runs)
        self.auditor.read(runs)
        self.leads.read(runs)

        is_due = len(runs) >= _SEARCH_GROWTH * self.searched_at
        estimate = None if is_due else self.tracker.follow(self.posterior, generator)
        assessment = self._assess(estimate or self._search(math.inf, generator), generator)
        if not assessment.done:
            return assessment
        assessment = self._assess(self._search(SAMPLING_SHARE * rtol, generator), generator)
        is_narrow = assessment.half_width <= rtol and self._has_room_for_crashes(assessment, generator)
        return replace(assessment, done=assessment.done and (self.sees_no_failure or is_narrow))

    def _has_room_for_crashes(self, assessment: Assessment, generator: Generator) -> bool:
        """The result's interval spans both readings of a crash. Where runs can narrow it, they must."""
        lower, nodes, rtol = self.surrogate.if_crashes_are_safe, self.tracker.nodes, self.context.rtol
        if lower is None:
            return True
        if_safe = summarise(lower, nodes, lower.log_failure(nodes.U), generator)
        if assessment.pf - if_safe.pf > rtol * assessment.pf:
            return True
        return assessment.interval[1] - if_safe.interval[0] <= 2 * _BOTH_READINGS * rtol * assessment.pf

    def _search(self, cov: float, generator: Generator) -> PfEstimate:
        self.searched_at = len(self.runs)
        return self.tracker.search(self.posterior, self.runs.failures, cov, generator)

    def _assess(self, estimate: PfEstimate, generator: Generator) -> Assessment:
        runs, rtol, estimate = self.runs, self.context.rtol, _without_cancellation(estimate)
        self.sees_no_failure = not len(runs.failures) and estimate.interval[1] < NEGLIGIBLE_PF
        error = _model_error(estimate) / rtol
        self.is_precise, self.matters = error <= _PRECISE_ERROR, rtol * estimate.pf

        if error > _LOST_ERROR or self.sees_no_failure:
            self.auditor.start_over()
        elif error <= _AUDITING_ERROR:
            self.auditor.plan(self.posterior.members[0], self.tracker, _AUDITED_SHARE * rtol, runs, generator)
        may_probe = self.sees_no_failure or self.is_precise or estimate.misclassified < _PROBING_DOUBT
        self.is_probing = may_probe and len(self._probes(1, runs.U[:0])) > 0

        is_settled = self.is_precise and self.auditor.is_satisfied and len(runs.failures) > 0
        done = (is_settled or self.sees_no_failure) and not self.is_probing
        if done:
            smooth = {k: part.average for k, part in enumerate(self.fitter.components) if not part.jumps}
            self.leads.plan(smooth, self.posterior, self.matters, runs, generator)
        done = done and self.leads.is_satisfied
        widening = max(component.average.widening for component in self.fitter.components)
        diagnostics = {"misclassified": estimate.misclassified, "widening": widening}
        return Assessment(
            estimate.pf, estimate.interval, done, warnings=self.leads.warnings, diagnostics=diagnostics
        )

    def _probes(self, q: int, pending: Tensor) -> Tensor:
        centres = self.tracker.proposal.means
        return self.blind_spots.probes(self.posterior, self.runs, centres, self.matters, q, pending)

    def conclude(self, runs: Dataset, latest: Assessment, generator: Generator) -> Assessment:
        if latest.done:
            return latest
        estimate = _without_cancellation(self.integrate(self.posterior, runs, generator))
        return replace(latest, pf=estimate.pf, interval=estimate.interval)

    def propose(self, q: int, pending: Tensor, generator: Generator) -> Tensor:
        if len(leads := self.leads.due(self.runs, pending)):
            return leads[:q]
        if self.is_probing and len(probes := self._probes(q, pending)):
            return probes
        if audits := self.auditor.due(pending):
            return torch.stack(audits[:q])
        if self.is_precise and not len(self.runs.failures) and not len(pending):
            return first_failure(self.tracker.log_failure, self.tracker.nodes.U)
        drawn = int(systematic(pending.new_tensor(self.posterior.weights).log(), 1, generator))
        margin = Consensus(self.posterior, self.posterior.members[drawn])
        nodes, log_failure = self.tracker.nodes, self.tracker.log_failure
        return sur_batch(margin, nodes, log_failure, 0.0, _SUR_NODES, q, pending, generator)


def _without_cancellation(estimate: PfEstimate) -> PfEstimate:
    """The interval, made to reach at least the misclassified probability on each side.

    Errors of opposite sign cancel in the posterior draws, but only as far as the correlations are right.
    """
    if estimate.pf == 0:
        return estimate
    reach = estimate.pf * math.hypot(estimate.misclassified, Z_95 * estimate.cov)
    low, high = estimate.interval
    return replace(
        estimate, interval=(max(min(low, estimate.pf - reach), 0.0), min(max(high, estimate.pf + reach), 1.0))
    )


def _model_error(estimate: PfEstimate) -> float:
    """The relative half-width that would be left after any amount of sampling."""
    if estimate.pf == 0:
        return math.inf
    half_width = (estimate.interval[1] - estimate.interval[0]) / (2 * estimate.pf)
    return max(math.sqrt(max(half_width**2 - (Z_95 * estimate.cov) ** 2, 0.0)), estimate.misclassified)
