"""Bayesian subset simulation: Bect, Li and Vazquez (2017). Equation numbers are the paper's.

The paper's levels rise to a threshold; here the margin's levels fall to zero.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from scipy.optimize import brentq
from torch import Generator, Tensor

from activerel._checks import check_between, check_count
from activerel.acquisition.optimize import first_failure, sur_batch
from activerel.data import Context, Dataset
from activerel.estimators.posterior import summarise
from activerel.estimators.subset import LOG_SAMPLER_FLOOR
from activerel.estimators.target import lognormal_interval
from activerel.inputs.standard import finite_standard
from activerel.methods.base import Learner
from activerel.models.interfaces import log_misclassification
from activerel.sampling.designs import maximin_latin_hypercube
from activerel.sampling.kernels import RandomWalk
from activerel.sampling.nodes import Nodes
from activerel.sampling.smc import Particles, advance, from_prior
from activerel.stopping.base import Assessment
from activerel.surrogates.single import SingleModelMethod, SurrogateFitter

_DESIGN_DEVIATIONS = 4.264890793922825  # the quantile of order 1e-5
_SUR_NODES = 1000
# Not in the paper: on a plateau or at a minimum of the margin, eq. 21 can never be met.
_STALLED_UPDATES, _OUT_OF_REACH = 15, 10.0
_GAVE_UP = "The levels stopped short of the threshold: the model puts failure out of reach, or below 1e-20."


@dataclass(frozen=True, kw_only=True)
class BSS(SingleModelMethod):
    """Subset simulation on a kriging model that is refined at each level by stepwise uncertainty reduction.

    It also takes `initial_points` (five per input by default), `kernel`, `coordinates` and `model`.

    Args:
        particles: The size of the population, the paper's `m`.
        level_probability: The conditional probability of each stage, `p0`.
        moves: Metropolis steps between stages.
        min_stage_runs: The fewest runs in a stage, `N_min`.
        stage_tolerance: The misclassified share at which a stage ends, `eta`.
        final_tolerance: The same for the last stage, as a multiple of the coefficient of variation.
    """

    name: ClassVar[str] = "bss"
    particles: int = 4000
    level_probability: float = 0.1
    moves: int = 10
    min_stage_runs: int = 2
    stage_tolerance: float = 0.5
    final_tolerance: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("particles", self.particles, minimum=100)
        check_between("level_probability", self.level_probability, 0, 1)
        check_count("moves", self.moves)
        check_count("min_stage_runs", self.min_stage_runs, minimum=0)
        check_between("stage_tolerance", self.stage_tolerance, 0)
        check_between("final_tolerance", self.final_tolerance, 0)

    def design_size(self, dim: int) -> int:
        return self.initial_points or 5 * dim

    def start(self, context: Context) -> Learner:
        return _BSSLearner(self, context)


class _BSSLearner(Learner):
    particles: Particles

    def __init__(self, settings: BSS, context: Context) -> None:
        super().__init__(context)
        self.settings, self.fitter = settings, SurrogateFitter(settings, context)
        self.stage = self.stage_start = self.stage_updates = 0

    def design(self, n: int, generator: Generator) -> Tensor:
        """Section 4.2.1: a maximin design on the box between the inputs' extreme quantiles."""
        inputs = self.context.problem.inputs
        low, high = inputs.bounds(_DESIGN_DEVIATIONS).to(self.context.device)
        cube = maximin_latin_hypercube(n, inputs.dim, generator, tries=10_000)
        return finite_standard(inputs, low + (high - low) * cube)

    def update(self, runs: Dataset, generator: Generator) -> Assessment:
        """Algorithm 2, step 2, for as many stages as these runs complete."""
        self.runs, settings = runs, self.settings
        self.margin, self.surrogate = self.fitter.fit(runs, generator)
        if self.stage == 0:
            self.particles = from_prior(settings.particles, self.context.dim, generator)
            self.stage, self.stage_start, self.stage_updates = 1, len(runs), -1
        self.stage_updates += 1
        while True:
            mean, variance = self.margin.moments(self.particles.U)
            std = variance.sqrt()
            self.level = self._solve_level(mean, std)
            self.log_coverage = log_coverage = _log_below(self.level, mean, std)
            self.log_failure = _log_below(0.0, mean, std)
            if self.level == 0:
                return self._assess_last_stage(generator)

            stage_runs = len(runs) - self.stage_start
            learnt = self._misclassified(log_coverage) <= settings.stage_tolerance
            stalled = not learnt and self.stage_updates >= max(_STALLED_UPDATES, settings.min_stage_runs)
            hopeless = stalled and not len(runs.failures) and float((mean / std).min()) > _OUT_OF_REACH
            if hopeless or self.particles.log_constant < LOG_SAMPLER_FLOOR:
                return replace(
                    self._assess_stage(log_coverage), done=True, trusted=False, warnings=(_GAVE_UP,)
                )
            if not stalled and not (learnt and stage_runs >= settings.min_stage_runs):
                return self._assess_stage(log_coverage)
            kernel = RandomWalk(self._log_likelihood, generator)
            self.particles = advance(self.particles, log_coverage, kernel, settings.moves)
            self.stage, self.stage_start, self.stage_updates = self.stage + 1, len(runs), 0

    def _log_likelihood(self, U: Tensor) -> Tensor:
        mean, variance = self.margin.moments(U)
        return _log_below(self.level, mean, variance.sqrt())

    def _solve_level(self, mean: Tensor, std: Tensor) -> float:
        """Eq. 20, or zero once the failure set itself holds more than `p0`."""
        wanted = self.particles.log_constant + math.log(self.settings.level_probability)

        def excess(level: float) -> float:
            log_weights = self.particles.log_weights(_log_below(level, mean, std))
            return max(self.particles.log_constant_after(log_weights) - wanted, -10.0)

        if excess(0.0) >= 0:
            return 0.0
        highest = float((mean + 10 * std).max())
        return brentq(excess, 0.0, highest, xtol=1e-3 * float(std.min()), disp=False)

    def _misclassified(self, log_coverage: Tensor) -> float:
        """The left side of eq. 21 over its right side, without `eta`."""
        misclassified, volume = (
            self.particles.log_weights(log) for log in (log_misclassification(log_coverage), log_coverage)
        )
        return float((misclassified.logsumexp(0) - volume.logsumexp(0)).exp())

    def _nodes(self) -> Nodes:
        log_share = self.particles.log_constant - math.log(self.settings.particles)
        return Nodes(self.particles.U, log_share - self.particles.population.log_likelihood)

    def _assess_stage(self, log_coverage: Tensor) -> Assessment:
        """Before the last stage, all that the particles know is that pf is below this level's probability."""
        log_weights = self.particles.log_weights(log_coverage)
        reached = math.exp(self.particles.log_constant_after(log_weights))
        pf = math.exp(self.particles.log_constant_after(self.particles.log_weights(self.log_failure)))
        high = lognormal_interval(reached, self.particles.cov_after(log_weights))[1]
        return Assessment(pf, (0.0, high), diagnostics={"stage": self.stage, "level": self.level})

    def _assess_last_stage(self, generator: Generator) -> Assessment:
        settings, rtol = self.settings, self.context.rtol
        log_weights = self.particles.log_weights(self.log_failure)
        cov = self.particles.cov_after(log_weights)
        independent_cov = math.sqrt(self.particles.independent_variance_after(log_weights))
        smc = summarise(self.margin, self._nodes(), self.log_failure, generator, cov)
        diagnostics = {"stage": self.stage, "level": 0.0, "smc_pf": smc.pf, "smc_cov": cov}
        diagnostics["independent_cov"] = independent_cov
        assessment = Assessment(smc.pf, smc.interval, diagnostics=diagnostics)

        # The floor is for a pf near one, where the particles' scatter vanishes.
        tolerance = min(settings.final_tolerance * max(independent_cov, 1e-3), rtol / 4)
        enough_runs = len(self.runs) - self.stage_start >= settings.min_stage_runs
        if smc.misclassified > tolerance or not enough_runs or not len(self.runs.failures):
            return assessment
        if assessment.half_width > rtol:
            assessment = self._resampled(assessment, generator)
            if assessment.half_width > rtol:
                self._start_again()
                return assessment
        return replace(assessment, done=True)

    def _resampled(self, assessment: Assessment, generator: Generator) -> Assessment:
        """Sampling the finished model again costs no run, and removes the particles' scatter."""
        precise = self.integrate(self.margin, self.runs, generator)
        return replace(assessment, pf=precise.pf, interval=precise.interval)

    def _start_again(self) -> None:
        """The model doubts a region that the particles missed. Section 5 advises another pass."""
        self.stage = 0

    def conclude(self, runs: Dataset, latest: Assessment, generator: Generator) -> Assessment:
        return latest if latest.done and latest.trusted else self._resampled(latest, generator)

    def propose(self, q: int, pending: Tensor, generator: Generator) -> Tensor:
        if self.level == 0 and not len(self.runs.failures) and not len(pending):
            return first_failure(self.log_failure, self.particles.U)
        nodes = self._nodes()
        return sur_batch(self.margin, nodes, self.log_coverage, self.level, _SUR_NODES, q, pending, generator)


def _log_below(level: float, mean: Tensor, std: Tensor) -> Tensor:
    return torch.special.log_ndtr((level - mean) / std)
