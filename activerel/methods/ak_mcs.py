"""AK-MCS: Echard, Gayton and Lemaire (2011), "AK-MCS: an active learning reliability method"."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Generator, Tensor

from activerel._checks import check_choice, check_count
from activerel._tensors import draw_seed, make_generator, randn
from activerel.acquisition import ExpectedFeasibility, UFunction
from activerel.acquisition.optimize import first_failure, select_batch
from activerel.data import Context, Dataset
from activerel.estimators.monte_carlo import binomial_cov, binomial_interval
from activerel.estimators.posterior import summarise
from activerel.estimators.target import Z_95
from activerel.methods.base import Learner
from activerel.sampling.designs import gaps_to
from activerel.sampling.nodes import Nodes
from activerel.stopping.base import Assessment
from activerel.surrogates.single import SingleModelMethod, SurrogateFitter

_CRITERIA = {"u": UFunction, "eff": ExpectedFeasibility}
_U_STOP = 2.0
_EFF_STOP = 1e-3
_BLOCK = 50_000
_WATCHED, _SHORTLIST = 10_000, 120
# Of the wanted half-width, the part that the pool's own scatter may take.
_POOL_SHARE = 0.8


@dataclass(frozen=True, kw_only=True)
class AKMCS(SingleModelMethod):
    """Classify a Monte Carlo pool with kriging, running the simulator where the class is least sure.

    Suited to probabilities above about 1e-4. It also takes `initial_points`, `kernel`, `coordinates` and
    `model`.

    Args:
        criterion: `"u"` stops when U is at least 2 over the pool. `"eff"` stops when the expected
            feasibility is below a thousandth of the output's deviation.
        pool: The first size of the pool. It grows until the interval meets `rtol`.
        max_pool: The size at which it stops growing.
    """

    name: ClassVar[str] = "ak-mcs"
    criterion: str = "u"
    pool: int = 10_000
    max_pool: int = 10_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("criterion", self.criterion, _CRITERIA)
        check_count("pool", self.pool, minimum=100)
        check_count("max_pool", self.max_pool, minimum=self.pool)

    def design_size(self, dim: int) -> int:
        return self.initial_points or max(12, 2 * dim)

    def start(self, context: Context) -> Learner:
        return _AKMCSLearner(self, context)


class _AKMCSLearner(Learner):
    """Steps watch only the least sure part of the pool. The whole is swept again before any stop."""

    def __init__(self, settings: AKMCS, context: Context) -> None:
        super().__init__(context)
        self.settings, self.fitter = settings, SurrogateFitter(settings, context)
        self.size, self.pool_seed, self.swept_at = settings.pool, -1, 0

    def update(self, runs: Dataset, generator: Generator) -> Assessment:
        self.runs = runs
        self.margin, self.surrogate = self.fitter.fit(runs, generator)
        if self.pool_seed < 0:
            self.pool_seed = draw_seed(generator)
        is_due = len(runs) >= 1.1 * self.swept_at
        if not is_due:
            self._watch(self.watched)
        if is_due or self.is_learnt:
            self._sweep()
        while True:
            assessment = self._assess(generator)
            if not self.is_learnt:
                return assessment
            failures = assessment.pf * self.size
            wanted_cov = _POOL_SHARE * self.context.rtol / Z_95
            if failures >= 1 and not len(runs.failures):
                return assessment
            if binomial_cov(failures, self.size) <= wanted_cov and assessment.half_width <= self.context.rtol:
                return replace(assessment, done=True)
            if self.size == self.settings.max_pool:
                return replace(assessment, done=True, trusted=False, warnings=(self._too_rare(failures),))
            growth = min(max(1.05 * (binomial_cov(failures, self.size) / wanted_cov) ** 2, 1.2), 10)
            self.size = min(math.ceil(growth * self.size), self.settings.max_pool)
            self._sweep()

    def _sweep(self) -> None:
        """Classify the whole pool, which is drawn again from its seed block by block and never stored."""
        self.swept_at, failures = len(self.runs), 0
        watched, u_score = self.runs.U[:0], self.runs.margin[:0]
        for block, start in enumerate(range(0, self.size, _BLOCK)):
            generator = make_generator(self.pool_seed, block, device=self.context.device)
            U = randn(_BLOCK, self.context.dim, generator=generator)[: self.size - start]
            mean, variance = self.margin.moments(U)
            if block == 0:
                self.output_std = max(float(mean.std()), 1e-3 * float(mean.abs().max()), 1e-100)
            failures += int((mean <= 0).sum())
            watched, u_score = torch.cat([watched, U]), torch.cat([u_score, mean * variance.rsqrt()])
            kept = u_score.abs().topk(min(_WATCHED, len(u_score)), largest=False).indices
            watched, u_score = watched[kept], u_score[kept]
        self.settled_failures = failures - int((u_score <= 0).sum())
        self._watch(watched)

    def _watch(self, watched: Tensor) -> None:
        """Score those that have not been run. One that ran exactly on the boundary would keep U = 0."""
        self.watched = watched
        self.open = watched[gaps_to(watched, self.runs.visited) > 1e-6]
        self.criterion = _CRITERIA[self.settings.criterion](self.margin)
        self.scores = self.criterion(self.open[:, None]) if len(self.open) else self.open[:, 0]
        enough = -_U_STOP if self.settings.criterion == "u" else math.log(_EFF_STOP * self.output_std)
        self.is_learnt = bool((self.scores <= enough).all())

    def _assess(self, generator: Generator) -> Assessment:
        u_score = self.margin.u_score(self.watched)
        failures = self.settled_failures + int((u_score <= 0).sum())
        pf, cov = failures / self.size, binomial_cov(max(failures, 1), self.size)
        nodes = Nodes(self.watched, torch.full_like(u_score, -math.log(self.size)))
        log_failure, settled = torch.special.log_ndtr(-u_score), self.settled_failures / self.size
        low, high = summarise(self.margin, nodes, log_failure, generator, cov, settled).interval
        # The draws take the pool's scatter as lognormal, which is too narrow for a few failures or none.
        fewest, most = binomial_interval(failures, self.size)
        interval = (min(low, fewest), max(high, most))
        return Assessment(pf, interval, diagnostics={"min_u": float(u_score.abs().min()), "pool": self.size})

    def _too_rare(self, failures: float) -> str:
        return (
            f"The pool reached its limit of {self.size:,} points with {failures:.0f} predicted failures, "
            "too few for the wanted precision. Use method='auto' or 'bss' for so small a probability."
        )

    def propose(self, q: int, pending: Tensor, generator: Generator) -> Tensor:
        if len(self.open) and not len(self.runs.failures) and not len(pending) and self.is_learnt:
            return first_failure(self.margin.log_failure(self.open), self.open)
        shortlist = self.scores.topk(min(_SHORTLIST + q + len(pending), len(self.open))).indices
        return select_batch(self.criterion, self.open[shortlist], q, pending)
