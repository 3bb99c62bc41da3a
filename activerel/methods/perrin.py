"""Algorithm 2 of Perrin (2021), "Point process-based approaches for the reliability analysis of systems"."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Generator, Tensor

from activerel._checks import check_choice, check_count
from activerel.acquisition import UFunction, qSUR
from activerel.acquisition.misclassification import qMisclassification
from activerel.acquisition.optimize import first_failure, select_batch, uncertain_nodes
from activerel.data import Context, Dataset
from activerel.estimators.bound import Bound, bound_of_posterior, check_effort
from activerel.estimators.order_statistics import bound_rank
from activerel.estimators.posterior import locate, sample_precisely, summarise
from activerel.estimators.subset import LOG_SAMPLER_FLOOR
from activerel.methods.base import Learner
from activerel.models.interfaces import log_misclassification
from activerel.sampling.mixture import GaussianMixture
from activerel.sampling.resampling import systematic
from activerel.stopping.base import Assessment
from activerel.surrogates.single import SingleModelMethod, SurrogateFitter
from activerel.surrogates.warping import WarpingFitter

CRITERIA = ("misclassification", "sur", "u")

# Half of what `upper_bound` takes: every step pays for them, and fewer only loosen the bound.
_MOVES = 4
_NODES, _CANDIDATES, _U_CANDIDATES = 500, 400, 4000
# Draws from the model's failure law, for each state of a walk: a region that the walks lose is still learnt.
_FAILURE_SHARE = 0.1
# With no failure in sight, the runs to make beyond the design before giving up.
_FRUITLESS_RUNS = 10


@dataclass(frozen=True, kw_only=True)
class Perrin(SingleModelMethod):
    """Bound the failure probability at every step, and run the simulator where that tightens the bound.

    Each step's `diagnostics` hold the `bound` and the `mean` of the failure probability under the model. It
    also takes `initial_points`, `kernel`, `coordinates` and `model`.

    `alpha` and `beta` apply to those diagnostics; `Result.upper_bound` takes its own.

    Args:
        criterion: `"misclassification"` (eq. 27), `"sur"` (eq. 22) or `"u"` (eq. 20). Once a run has
            crashed, it is always `"sur"`.
        alpha: The bound is on the `1 - alpha` quantile of the failure probability under the model.
        beta: It exceeds that quantile with probability at least `1 - beta`.
        paths: The number of sample paths; None for the fewest that will do.
        walks: The number of walks on each path.
        cov: If given, each step adds walks until the bound's estimate has this coefficient of variation.
        bound_every: The runs from one bound to the next. More saves time; the steps between have no `bound`.
        warp: Let the built-in model transform a margin that has deep wells. The paper does not.
        stop_early: Stop once the interval meets `rtol`. False spends the whole budget, as the paper does.
    """

    name: ClassVar[str] = "perrin"
    criterion: str = "misclassification"
    alpha: float = 0.1
    beta: float = 0.1
    paths: int | None = None
    walks: int = 100
    cov: float | None = None
    bound_every: int = 1
    warp: bool = True
    stop_early: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("criterion", self.criterion, CRITERIA)
        bound_rank(self.alpha, self.beta, self.paths)
        check_count("walks", self.walks)
        check_effort(self.walks, self.cov)
        check_count("bound_every", self.bound_every)
        for name in ("warp", "stop_early"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, got {getattr(self, name)!r}.")

    def design_size(self, dim: int) -> int:
        return self.initial_points or min(10 * dim, 30 + 2 * dim)

    def start(self, context: Context) -> Learner:
        return _PerrinLearner(self, context)


class _PerrinLearner(Learner):
    def __init__(self, settings: Perrin, context: Context) -> None:
        super().__init__(context)
        self.settings, self.next_bound_at = settings, 0
        self.fitter = (WarpingFitter if settings.warp else SurrogateFitter)(settings, context)

    def update(self, runs: Dataset, generator: Generator) -> Assessment:
        settings, rtol = self.settings, self.context.rtol
        self.margin, self.surrogate = self.fitter.fit(runs, generator)
        # Runs reveal only the sign of the crash classifier, so the order of its values is never learnt.
        self.criterion = "sur" if len(runs.crashed) else settings.criterion
        proposal = locate(self.margin, runs.failures, generator)
        self.nodes, self.log_failure = sample_precisely(self.margin, proposal, rtol / 5, generator)
        estimate = summarise(self.margin, self.nodes, self.log_failure, generator)
        diagnostics = {"mean": estimate.pf}
        if len(runs) >= self.next_bound_at:
            bound = self._bound(proposal, generator)
            self.visited, self.is_capped, self.warnings = bound.visited, bound.capped, bound.warnings
            self.next_bound_at = len(runs) + settings.bound_every
            diagnostics |= {"bound": bound.value, "walks": bound.walks, "capped": float(bound.capped)}
        assessment = Assessment(
            estimate.pf, estimate.interval, warnings=self.warnings, diagnostics=diagnostics
        )

        is_precise, has_failed = assessment.half_width <= rtol, len(runs.failures) > 0
        self.is_settled = is_precise and has_failed
        self.seeks_failure = settings.stop_early and not has_failed and (is_precise or self.is_capped)
        has_searched = len(runs) >= settings.design_size(self.context.dim) + _FRUITLESS_RUNS
        gives_up = not has_failed and has_searched and estimate.pf < math.exp(LOG_SAMPLER_FLOOR)
        return replace(
            assessment, done=settings.stop_early and (self.is_settled or gives_up), trusted=not gives_up
        )

    def _bound(self, proposal: GaussianMixture, generator: Generator) -> Bound:
        settings = self.settings
        return bound_of_posterior(
            self.margin,
            self.context.dim,
            generator,
            alpha=settings.alpha,
            beta=settings.beta,
            paths=settings.paths,
            walks=settings.walks,
            cov=settings.cov,
            moves=_MOVES,
            proposal=proposal,
        )

    def conclude(self, runs: Dataset, latest: Assessment, generator: Generator) -> Assessment:
        """A study that was told to spend its budget has converged all the same if its interval is narrow."""
        return replace(latest, done=latest.done or self.is_settled)

    def propose(self, q: int, pending: Tensor, generator: Generator) -> Tensor:
        if self.seeks_failure and not len(pending):
            return first_failure(self.log_failure, self.nodes.U)
        if self.criterion == "sur":
            U, weights = uncertain_nodes(
                self.nodes, log_misclassification(self.log_failure), _CANDIDATES, generator
            )
            return qSUR(self.margin, U, weights, loss="variance")._best_nodes(q, pending)
        points = self._shuffled_states(generator)
        if self.criterion == "u":
            return select_batch(UFunction(self.margin), points[:_U_CANDIDATES], q, pending)
        # No candidate is a node, as in eq. 26: it would get the credit for settling its own pairs.
        size = min(_NODES, len(points) // 2)
        criterion = qMisclassification(self.margin, points[:size])
        return criterion._best_of(points[size : size + _CANDIDATES], q, pending)

    def _shuffled_states(self, generator: Generator) -> Tensor:
        extra = round(_FAILURE_SHARE * len(self.visited))
        failing = self.nodes.U[systematic(self.nodes.log_weights + self.log_failure, extra, generator)]
        points = torch.cat([self.visited, failing])
        return points[torch.randperm(len(points), generator=generator, device=points.device)]
