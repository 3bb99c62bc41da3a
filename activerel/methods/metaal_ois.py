"""MetaAL-OIS: Razaaly and Congedo (2017), "Novel algorithm using active metamodel learning and importance
sampling: application to multiple failure regions of low probability". Steps are those of its section 3.1.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Generator, Tensor

from activerel._checks import check_between, check_count
from activerel.acquisition.constrained_u import ConstrainedU
from activerel.acquisition.optimize import first_failure
from activerel.data import Context, Dataset
from activerel.estimators.posterior import PfEstimate, sample_precisely, summarise
from activerel.estimators.proposal import temper
from activerel.estimators.regions import failing_population, find_regions
from activerel.estimators.subset import log_indicator
from activerel.methods.base import Learner
from activerel.models.interfaces import Posterior, log_misclassification
from activerel.sampling.designs import maximin_latin_hypercube
from activerel.sampling.kernels import CrankNicolson, Population, move
from activerel.sampling.resampling import systematic
from activerel.sampling.spheres import not_among, probes
from activerel.stopping.base import Assessment
from activerel.stopping.correction_sample import DEFENSIVE_SHARE, FEWEST_CHECKS, CorrectionSample
from activerel.surrogates.selection import SelectingFitter
from activerel.surrogates.single import SingleModelMethod, SurrogateFitter

_STEP_COV = 0.1
_FEWEST_STARTS = 100
_CHAINS, _MOVES = 200, 5
_PROBES, _PROBE_GAP = 16, 0.25
_CALM_RUNS = 2
_SEARCH_RUNS, _NEGLIGIBLE = 20, 1e-15
_CHECKS_TO_REPORT = 20


@dataclass(frozen=True, kw_only=True)
class MetaALOIS(SingleModelMethod):
    """Refine kriging in each failure region in turn, then check it against the simulator.

    The checks correct the surrogate's error, at the price of a hundred runs or more. Settings
    left at None adapt to the problem; `MetaALOIS.paper()` gives the paper's. Lengths are in standard normal
    space. It also takes `initial_points`, `kernel`, `coordinates` and `model`.

    Args:
        clusters: The number of k-means clusters that take turns, `K`.
        spread: The deviation of the Gaussian population that finds the regions, `gamma`.
        radius: No point of the refinement lies farther from the origin, `r_max`.
        box: The initial design fills a cube of this half-width, `a_max`.
        min_distance: A new point keeps so far from the others, `d_min`, and refinement ends when no such
            point is left. By default it ends when little probability is in doubt.
        max_distance: A new point lies so near to another, `d_max`.
        max_u: A new point's U is at most this, `U_max`. By default 2 with a `min_distance`, else any.
        compare_kernels: Let a quadratic trend, also under a Gaussian or additive kernel, win if far likelier.
        max_design: Refinement ends at this number of runs. By default 300, or ten per input.
        cov: The checks go on until this coefficient of variation, as well as `rtol`, is met.
        min_checks: The fewest checks.
        defensive_share: The share of the checks that go where the surrogate sees no reason to look.
        restarts: How often a check that fails in an unknown region may send the study back to refinement.
            The checks then begin anew. That biases the estimate low; zero avoids it, but is far less precise.
    """

    name: ClassVar[str] = "metaal-ois"
    clusters: int | None = None
    spread: float | None = None
    radius: float | None = None
    box: float | None = None
    min_distance: float | None = None
    max_distance: float | None = None
    max_u: float | None = None
    compare_kernels: bool = True
    max_design: int | None = None
    cov: float | None = None
    min_checks: int = FEWEST_CHECKS
    defensive_share: float = DEFENSIVE_SHARE
    restarts: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("clusters", "max_design"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        for name in ("spread", "radius", "box", "min_distance", "max_u"):
            if getattr(self, name) is not None:
                check_between(name, getattr(self, name), 0)
        if self.max_distance is not None:
            check_between("max_distance", self.max_distance, self.min_distance or 0)
        if self.cov is not None:
            check_between("cov", self.cov, 0, 1)
        if not isinstance(self.compare_kernels, bool):
            raise TypeError(f"compare_kernels must be True or False, got {self.compare_kernels!r}.")
        check_count("restarts", self.restarts, minimum=0)
        check_count("min_checks", self.min_checks, minimum=_CHECKS_TO_REPORT)
        check_between("defensive_share", self.defensive_share, 0, 1)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The settings of the paper's Table 1 and section 4, with any `changes`."""
        model: dict[str, Any] = {} if "model" in changes else {"kernel": "rbf", "coordinates": "standard"}
        design = {"initial_points": 15, "box": 5.0, "max_design": 100, "clusters": 5, "spread": 1.5}
        limits = {"radius": 5.0, "min_distance": 0.5, "max_distance": 2.0, "max_u": 2.0}
        rest = {"compare_kernels": False, "cov": 0.01, "min_checks": 200, "restarts": 0}
        settings: dict[str, Any] = model | design | limits | rest | changes
        return cls(**settings)

    def design_size(self, dim: int) -> int:
        return self.initial_points or max(10, 2 * dim)

    def start(self, context: Context) -> Learner:
        return _MetaALLearner(self, context)


class _MetaALLearner(Learner):
    def __init__(self, settings: MetaALOIS, context: Context) -> None:
        super().__init__(context)
        self.settings = settings
        self.fitter = (SelectingFitter if settings.compare_kernels else SurrogateFitter)(settings, context)
        self.rule = ConstrainedU(
            settings.min_distance or 0.0,
            settings.max_distance or math.inf,
            settings.radius or math.inf,
            settings.max_u or (math.inf if settings.min_distance is None else 2.0),
        )
        self.tolerance = min(context.rtol / 5, settings.cov or 1)
        self.round_start = self.round_end = self.last_doubt = 0
        self.probes: Tensor | None = None
        self.probes_end = self.restarts = self.spent_on_checks = 0
        self.checker: CorrectionSample | None = None

    def design(self, n: int, generator: Generator) -> Tensor:
        if self.settings.box is None:
            return super().design(n, generator)
        return self.settings.box * (2 * maximin_latin_hypercube(n, self.context.dim, generator) - 1)

    def update(self, runs: Dataset, generator: Generator) -> Assessment:
        self.runs = runs
        if self.checker is None:
            return self._refine(generator)
        self.checker.update(runs)
        if self.checker.surprises and self.restarts < self.settings.restarts:
            self.restarts, self.spent_on_checks = self.restarts + 1, self.spent_on_checks + len(self.checker)
            self.checker, self.round_end, self.last_doubt = None, 0, len(runs)
            return self._refine(generator)
        self.surrogate = self.checker.surrogate
        if len(self.checker) < _CHECKS_TO_REPORT:
            return self.refined
        assessment = self.checker.assess()
        done = self.checker.has_reached(assessment, self.settings.cov, self.settings.min_checks)
        diagnostics = {**self.refined.diagnostics, **assessment.diagnostics}
        return replace(assessment, done=done, diagnostics=diagnostics)

    def _refine(self, generator: Generator) -> Assessment:
        runs, settings = self.runs, self.settings
        self.margin, self.surrogate = self.fitter.fit(runs, generator)
        is_new_round = len(runs) >= self.round_end
        if is_new_round:
            self._start_round(generator)
        estimate = self._sample(generator)
        if not len(runs.failures):
            searched = len(runs) - settings.design_size(self.context.dim)
            is_over = searched >= _SEARCH_RUNS and estimate.pf < _NEGLIGIBLE
            return Assessment(estimate.pf, estimate.interval, done=is_over, trusted=False)

        is_refined = self._is_refined(estimate, generator)
        if is_refined and not is_new_round:
            # The model may have come to suspect a region since this round began.
            self._start_round(generator)
            estimate = self._sample(generator)
            is_refined = self._is_refined(estimate, generator)
        diagnostics = {
            "regions": len(self.regions),
            "doubt": estimate.misclassified,
            "restarts": self.restarts,
        }
        max_design = settings.max_design or max(300, 10 * self.context.dim)
        if not is_refined and len(runs) - self.spent_on_checks < max_design:
            return Assessment(estimate.pf, estimate.interval, diagnostics=diagnostics)

        wanted_cov = min(settings.cov or 1, self.context.rtol / 2, 2 / settings.min_checks)
        self.checker = CorrectionSample(
            self.surrogate,
            self.regions.mixture,
            runs,
            self.context,
            settings.defensive_share,
            wanted_cov,
            generator,
        )
        pf, (low, high) = min(self.checker.density.pf, 1.0), estimate.interval
        diagnostics |= {"design_size": len(runs), "surrogate_pf": pf}
        self.refined = Assessment(pf, (min(low, pf), max(high, pf)), diagnostics=diagnostics)
        return self.refined

    def _start_round(self, generator: Generator) -> None:
        """Steps 2, 3 and 6."""
        log_failure, dim = self.margin.log_failure, self.context.dim
        self.population = failing_population(log_failure, dim, generator, self.settings.spread)
        starts = torch.cat([self.population, self.runs.failures])
        if len(starts) < _FEWEST_STARTS:
            starts = torch.cat([starts, temper(log_failure, dim, generator)])
        self.regions = find_regions(log_failure, starts, generator, self.settings.clusters)
        self.round_start = len(self.runs)
        self.round_end = len(self.runs) + max(len(self.regions) + 1, 3, len(self.runs) // 10)

    def _sample(self, generator: Generator) -> PfEstimate:
        """Importance sampling on the model, section 3.2. Its nodes also show each region's doubt."""
        self.nodes, self.log_failure = sample_precisely(
            self.margin, self.regions.mixture, _STEP_COV, generator
        )
        self.u_score = self.margin.u_score(self.nodes.U)
        return summarise(self.margin, self.nodes, self.log_failure, generator)

    def _is_refined(self, estimate: PfEstimate, generator: Generator) -> bool:
        """Step 9, or its adaptive form: little doubt for some runs, after a look in all directions."""
        n = len(self.runs)
        is_exhausted = not self._log_appeal(self.runs.visited).isfinite().any()
        if self.settings.min_distance is not None:
            return is_exhausted
        if self.probes is None and estimate.misclassified < 0.25:
            self.probes = probes(
                estimate.pf, self.runs.visited, _PROBES, _PROBE_GAP, generator, self.rule.radius
            )
            self.probes_end = n + len(self.probes)
        if estimate.misclassified > self.tolerance or n <= self.probes_end:
            self.last_doubt = n
        return n - self.last_doubt >= _CALM_RUNS or (is_exhausted and n >= self.probes_end)

    def _log_target(self, U: Tensor) -> Tensor:
        """What the chains follow: the paper's predicted failure set, or by default the doubt."""
        if self.settings.min_distance is None:
            return log_misclassification(self.margin.log_failure(U))
        return log_indicator(self.margin.mean(U) <= 0)

    def _log_appeal(self, taken: Tensor) -> Tensor:
        """The nodes' weights under the chains' target; minus infinity for those that the rule refuses."""
        is_adaptive = self.settings.min_distance is None
        target = log_misclassification(self.log_failure) if is_adaptive else log_indicator(self.u_score <= 0)
        admitted = self.rule.admits(self.nodes.U, self.u_score, taken)
        # A node that the paper's chains would never visit must not keep the refinement going.
        likely = self.nodes.log_weights > (self.nodes.log_weights + self.log_failure).logsumexp(0) - 16
        return self.nodes.log_weights + target + log_indicator(admitted & likely)

    def conclude(self, runs: Dataset, latest: Assessment, generator: Generator) -> Assessment:
        if self.checker is not None:
            return latest
        precise = self.integrate(self.margin, runs, generator)
        return replace(latest, pf=precise.pf, interval=precise.interval)

    def integrate(self, posterior: Posterior, runs: Dataset, generator: Generator) -> PfEstimate:
        """Once there are checks, the study asks only for the reading in which crashes are safe."""
        if self.checker is not None and len(self.checker) >= _CHECKS_TO_REPORT:
            return self.checker.if_crashes_are_safe()
        return super().integrate(posterior, runs, generator)

    def propose(self, q: int, pending: Tensor, generator: Generator) -> Tensor:
        """One point of the refinement at a time: the study asks again, with that point pending."""
        if self.checker is not None:
            return self.checker.next_points(q, pending)
        taken = torch.cat([self.runs.visited, pending])
        if not len(self.runs.failures) and not len(pending):
            return first_failure(self.log_failure, self.nodes.U)
        if self.probes is not None and len(waiting := not_among(self.probes, taken)):
            return waiting[:q]
        if self.settings.min_distance is not None and len(taken) == self.round_start:
            # Step 4.
            chosen = self.rule.choose(self.population, self.margin.u_score(self.population), taken)
            if len(chosen):
                return chosen
        return self._from_next_region(taken, generator)

    def _from_next_region(self, taken: Tensor, generator: Generator) -> Tensor:
        """Steps 7 and 8, for the region that has waited longest among those that have something to offer."""
        log_appeal, regions = self._log_appeal(taken), self.regions.of(self.nodes.U)
        if not log_appeal.isfinite().any():
            return taken[:0]
        shares = log_appeal.new_zeros(len(self.regions)).index_add(0, regions, log_appeal.softmax(0))
        is_open = shares > (shares.max() / 3 if self.settings.min_distance is None else 0)
        order = torch.arange(1, len(taken) + 1, device=taken.device)
        served = order.new_zeros(len(shares)).scatter_reduce(0, self.regions.of(taken), order, "amax")
        region = served.where(is_open, len(taken) + 1).argmin()

        starts = self.nodes.U[systematic(log_appeal + log_indicator(regions == region), _CHAINS, generator)]
        kernel = CrankNicolson(self._log_target, generator)
        moved = move(Population(starts, self._log_target(starts)), kernel, _MOVES).U
        candidates = torch.cat([starts, moved[self.regions.of(moved) == region]])
        u_score, rule = self.margin.u_score(candidates), self.rule
        if self.settings.min_distance is None:
            rule = rule.tightened(candidates, u_score, taken)
        return rule.choose(candidates, u_score, taken)
