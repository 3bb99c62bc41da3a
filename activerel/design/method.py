"""The default method at work on a design problem."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Generator, Tensor

from activerel._state import StateDict
from activerel._tensors import to_numpy
from activerel.data import Context, Dataset, Query
from activerel.design.checks import Check, Settled, allowances_from, settle
from activerel.design.constraints import Constraints
from activerel.design.learning import deciding_runs
from activerel.design.problem import DesignProblem
from activerel.design.search import Candidate, Search, cheapest, directions_of
from activerel.estimators.posterior import summarise
from activerel.methods.auto import Auto, AutoLearner
from activerel.methods.base import Learner
from activerel.sampling.designs import maximin_latin_hypercube, stretch_over_inputs
from activerel.stopping.base import MET, NOT_MET, UNSEEN_MODES, Assessment, StoppingCriterion
from activerel.stopping.noise import ClosePairs
from activerel.stopping.unfinished import unfinished
from activerel.surrogates.surrogate import Surrogate

# A design could be best if it is with the margins raised by so many of the surrogate's deviations.
OPTIMISM = 2.0
# None may be cheaper by more than this times `rtol`, as a share of the cost.
_COST_PER_RTOL = 0.1
# The whole of the bounds is searched whenever the runs have grown by this factor, and before a stop.
_SEARCH_GROWTH = 1.5
# In the reliability index: about what an interval takes, and how near the nearest design must be.
_FIRST_ALLOWANCE, _NEAR_ENOUGH = 0.02, 0.2
_SAME_OPTIMUM, _MOST_CHECKS = 0.05, 3


@dataclass(frozen=True, kw_only=True)
class DesignMethod(Auto):
    """`Auto`'s settings, and the problem. Its `description` tells a journal when that has changed."""

    name: ClassVar[str] = "design"
    ordinary_points: ClassVar[int] = 0
    problem: DesignProblem = field(compare=False)
    description: Any = None

    def design(self, n: int, context: Context, generator: Generator) -> Tensor:
        """Each point is of another design. The first is the medians of the central one."""
        space, limits = self.problem.space, np.atleast_1d(self.problem.max_pf)
        dim = space.inputs(space.allowed).space.dim
        cube = maximin_latin_hypercube(n - 1, space.dim + dim, generator)
        cube = torch.cat([torch.full_like(cube[:1], 0.5), cube])
        reach = min(math.sqrt(3 + 48 / dim), 1 - float(torch.special.ndtri(cube.new_tensor(limits.min()))))
        X = []
        for z, row in zip(to_numpy(cube[:, : space.dim]), cube[:, space.dim :], strict=True):
            inputs = space.inputs(space.nearest_allowed(z)).space
            X.append(inputs.from_standard(stretch_over_inputs(row[None], inputs, reach)))
        return context.space.to_standard(torch.cat(X))

    def start(self, context: Context, generator: Generator) -> Learner[Any]:
        return DesignLearner(self, context, generator)


class DesignLearner(AutoLearner[DesignMethod]):
    """Runs go to the design that is cheapest under optimism, until that gains little on the likeliest optimum.

    That optimum is then checked as a study of its own would be. A surprise there reopens the search.

    Attributes:
        best, rival: The optimum under the surrogate's mean, and under optimism.
        settled: The answer, once there is one.
    """

    unsaved = ("_constraints", "tracker")

    def __init__(self, settings: DesignMethod, context: Context, generator: Generator) -> None:
        super().__init__(settings, context, generator)
        self._pairs = [one.start(context, generator) for one in settings.stopping if isinstance(one, ClosePairs)]
        self._constraints: Constraints | None = None
        self.best: Candidate | None = None
        self.rival: Candidate | None = None
        self.settled: Settled | None = None
        self.allowances, self._searched_at = np.empty(0), 0
        self._check: Check | None = None
        self._is_checking = False

    def constraints(self, surrogate: Surrogate) -> Constraints:
        if self._constraints is None or self._constraints.whole is not surrogate:
            self._constraints = Constraints(self.settings.problem, surrogate)
        return self._constraints

    def load_state_dict(self, state: StateDict) -> None:
        if (check := state["_check"]) is not None:
            constraints = self.constraints(next(iter(check["states"].values())).surrogate)
            self._check = self._new_check(constraints, check["z"], check["first_run"], check["wanted"])
        super().load_state_dict(state)

    def _new_check(self, constraints: Constraints, z: np.ndarray, first_run: int, wanted: list[int]) -> Check:
        contexts = [constraints.context(k, z) for k in range(len(constraints))]
        return Check(self.settings, contexts, z, first_run, wanted)

    def assess(self, data: Dataset, generator: Generator) -> Assessment:
        constraints, self.settled = self.constraints(self.build(data, generator)), None
        if not len(self.allowances):
            self.allowances = np.full(len(constraints), _FIRST_ALLOWANCE)
        for _ in range(_MOST_CHECKS):
            if not self._is_checking and not self._search(constraints, generator):
                break
            if not self._reopens_the_search(constraints, generator):
                break
            self._is_checking = False
        state = self._summary(constraints, generator)
        pairs: list[StoppingCriterion] = self._pairs
        for criterion in pairs:
            criterion.update(state, generator)
        return replace(state, done=state.done and all(criterion.is_met for criterion in pairs))

    def search(self, constraints: Constraints, generator: Generator, optimism: float = 0.0) -> Search:
        return Search(constraints, self.allowances, generator, optimism)

    def _search(self, constraints: Constraints, generator: Generator) -> bool:
        """Update both optima. If they agree, begin or go on with a check, and say so."""
        search, runs = self.search(constraints, generator), len(constraints.whole.data)
        if self.best is None:
            self.best, self._searched_at = search.optimum([]), 0
        else:
            self.best = search.optimum_near(self.best)
        if self._has_rival(search, is_due=runs >= _SEARCH_GROWTH * self._searched_at):
            return False
        if self._check is None or not self._holds_for_best(search, self._check):
            # Where no design is safe, it is enough to show that for the worst constraint.
            wanted = [int(self.best.reserves.argmin())] if self._is_hopeless else [*range(len(constraints))]
            first_run = int(constraints.whole.data.ids.max()) + 1
            self._check = self._new_check(constraints, self.best.z, first_run, wanted)
        self._is_checking = True
        return True

    @property
    def _is_hopeless(self) -> bool:
        return self.rival is not None and self.rival.violation > 0

    def _holds_for_best(self, search: Search, check: Check) -> bool:
        """Whether a design that it covers is nearly as good."""
        assert self.best is not None
        if len(check.wanted) < len(search.constraints) and not self._is_hopeless:
            return False
        covered = search.solved(search.sampled(check.z, directions_of(self.best)), check.box(search.constraints))
        return self._gap(covered, self.best) <= 0.3

    def _has_rival(self, search: Search, is_due: bool) -> bool:
        """Whether some design could be notably better than the best. Only a wide search can deny that."""
        assert self.best is not None
        hopeful, runs = replace(search, optimism=OPTIMISM), len(search.constraints.whole.data)
        if not is_due:
            self.rival = hopeful.optimum_near(self.rival or self.best)
            if self._gap(self.best, self.rival) <= 1 and abs(self.rival.z - self.best.z).max() > _SAME_OPTIMUM:
                self.rival = cheapest([self.rival, hopeful.optimum_near(self.best)])
        if self.rival is None or is_due or (self._gap(self.best, self.rival) <= 1 and runs > self._searched_at):
            known = [self.best, *filter(None, [self.rival])]
            self.rival, self._searched_at = hopeful.optimum(known), runs
        if abs(self.rival.z - self.best.z).max() > _SAME_OPTIMUM:
            self.best = cheapest([self.best, search.optimum_near(self.rival)])
        return self._gap(self.best, self.rival) > 1

    def _gap(self, candidate: Candidate, better: Candidate) -> float:
        """What the second would gain, over what may be left."""
        if better.violation > 0:
            return (candidate.violation - better.violation) / (_NEAR_ENOUGH * max(better.violation, 1))
        spread = self.settings.problem.space.cost_range
        # A cost near zero, or with a large fixed part, is no measure of what can be saved.
        tolerance = _COST_PER_RTOL * self.context.rtol * np.clip(abs(candidate.cost), spread / 10, 2 * spread)
        if candidate.violation > 0 and not self._is_tight(better):
            return math.inf
        return float((candidate.cost - better.cost) / tolerance)

    def _is_tight(self, rival: Candidate) -> bool:
        """Whether optimism adds too little for further runs to tell if it is safe."""
        assert self.best is not None
        return rival is not self.best and self.best.violation + max(rival.reserves.min(), 0) < _FIRST_ALLOWANCE

    def _reopens_the_search(self, constraints: Constraints, generator: Generator) -> bool:
        """Bring the check up to date. If it is done and nothing speaks against it, settle the design."""
        check, search = self._check, self.search(constraints, generator)
        assert check is not None
        assert self.best is not None
        check.update(constraints, generator)
        unsafe = {k: state.pf for k, state in check.states.items() if state.verdict == NOT_MET}
        is_refuted = bool(unsafe) and not self._is_hopeless
        if not (is_refuted or check.is_done):
            return False
        starts = directions_of(self.best)
        for k, state in check.states.items():
            if state.proposal is not None and state.verdict != MET:
                starts[k] = torch.cat([starts[k], state.proposal.means])
        start = search.sampled(check.z, starts)
        if is_refuted:
            self.best, self._check = start, None
            self.allowances = allowances_from(search, start, unsafe)
            return True
        self.best = start
        if not self._search(constraints, generator) or self._check is not check:
            return self._check is not check
        settled, self.allowances = settle(self.settings, search, start, check)
        free = self.search(constraints, generator).solved(settled.candidate)
        is_whole = len(check.wanted) == len(constraints)
        if (settled.is_safe and is_whole) or (not settled.is_safe and free.violation > 0):
            self.settled = settled
            return False
        self.best, self._check = free, None
        return True

    def _summary(self, constraints: Constraints, generator: Generator) -> Assessment:
        """For the history: the costs, and a rough pf of the constraint that is nearest to its limit."""
        assert self.best is not None
        assert self.rival is not None
        best = self.best if self.settled is None else self.settled.candidate
        worst = int(best.reserves.argmin())
        surrogate, nodes = constraints.at(worst, best.z), best.tails[worst].nodes
        estimate = summarise(surrogate.posterior, nodes, surrogate.posterior.log_failure(nodes.U), generator)
        state = unfinished(Assessment(surrogate, estimate, unseen=UNSEEN_MODES))
        diagnostics = {"cost": best.cost, "lowest_cost": min(self.rival.cost, best.cost), "violation": best.violation}
        return replace(state, surrogate=constraints.whole, done=self.settled is not None, diagnostics=diagnostics)

    def propose(self, state: Assessment, q: int, pending: Tensor, generator: Generator) -> Query:
        constraints = self.constraints(state.surrogate)
        for criterion in self._pairs:
            if query := criterion.queries(state, q, pending):
                return query
        if self._is_checking and self._check is not None:
            query = self._check.queries(constraints, q, pending, generator)
            if query := query.where(state.data.is_new(query.U, pending)):
                return query
        candidates = [one for one in (self.rival, self.best) if one is not None]
        return deciding_runs(constraints, candidates, q, pending, generator)
