"""The default method."""

from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Generator, Tensor

from activerel.estimators.credible import locate, sample_precisely, summarise
from activerel.methods.base import Assessment, Context, Learner, Method, Runs
from activerel.methods.bss import BSS
from activerel.methods.choices import first_failure, sur_batch
from activerel.methods.surrogate import SurrogateFitter


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Kriging, importance sampling on it, and stepwise uncertainty reduction."""

    name: ClassVar[str] = "auto"

    def design_size(self, dim: int) -> int:
        return max(10, 2 * dim)

    def start(self, context: Context) -> Learner:
        return _AutoLearner(context)


class _AutoLearner(Learner):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.fitter = SurrogateFitter(BSS(), context)

    def update(self, runs: Runs, generator: Generator) -> Assessment:
        self.runs = runs
        self.margin, self.surrogate = self.fitter.fit(runs, generator)
        proposal = locate(self.margin, runs.failures, generator)
        self.nodes, self.log_failure = sample_precisely(
            self.margin, proposal, self.context.rtol / 5, generator
        )
        credible = summarise(self.margin, self.nodes, self.log_failure, generator)
        assessment = Assessment(credible.pf, credible.interval)
        if not len(runs.failures):
            return replace(assessment, done=credible.pf < 1e-20 and len(runs) >= 30)
        precise = assessment.half_width <= self.context.rtol and credible.doubt <= self.context.rtol / 3
        return replace(assessment, done=precise)

    def propose(self, q: int, pending: Tensor, generator: Generator) -> Tensor:
        if not len(self.runs.failures) and not len(pending):
            return first_failure(self.log_failure, self.nodes.U)
        return sur_batch(self.margin, self.nodes, 0.0, 300, q, pending, generator)
