"""The default method's checks at one design, and the last small move that puts it on its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtri
from torch import Generator, Tensor

from activerel._state import Stateful, stored
from activerel._tensors import make_generator
from activerel.analysis.input_limits import input_warnings
from activerel.data import Context, Query
from activerel.design.constraints import SAME_CONSTANT, Constraints
from activerel.design.search import Box, Candidate, Search, input_changes
from activerel.estimators.posterior import SAMPLING_SHARE, integrate_model
from activerel.methods.auto import Auto
from activerel.methods.tracker import Tracker
from activerel.stopping.base import MET, UNSEEN_MODES, Assessment
from activerel.stopping.noise import ClosePairs
from activerel.stopping.unfinished import unfinished
from activerel.stopping.verdict import with_verdict
from activerel.study.answer import Answer
from activerel.study.judging import judge
from activerel.study.thin_slabs import with_thin_slabs

# The checks also hold for a design whose inputs lie at most so many of their own deviations away.
_SAME_LAW = 0.25
# As shares of a limit: where the upper end of an active constraint's interval is aimed, and the least that
# is taken without another try.
_AIM, _CLOSE_ENOUGH, _MOST_TRIES = 0.98, 0.93, 4
_ROUGH_COV = 0.1


class Check(Stateful):
    """A study of each constraint at the design `z`. A run serves them all.

    Args:
        first_run: The id from which the runs were asked for this design.
        wanted: The constraints to check.

    Attributes:
        states: By constraint, its last assessment, with the envelope's surrogate in place of its own.
    """

    def __init__(
        self, settings: Auto, contexts: Sequence[Context], z: np.ndarray, first_run: int, wanted: list[int]
    ) -> None:
        self.z, self.first_run, self.wanted = z, first_run, wanted
        guards = [criterion for criterion in settings.stopping if not isinstance(criterion, ClosePairs)]
        # With the same directions for all, a run that explores for one constraint does so for the others.
        self._trackers = [
            Tracker(settings.estimation, guards, one, make_generator(first_run, device=one.device), True)
            for one in contexts
        ]
        self.states: dict[int, Assessment] = {}

    @property
    def is_done(self) -> bool:
        return all(state.done for state in self.states.values())

    def update(self, constraints: Constraints, generator: Generator) -> None:
        """Those that are done wait until the others are, and must then hold again."""
        done = [k for k, state in self.states.items() if state.done]
        self.states = {k: replace(state, surrogate=constraints.whole) for k, state in self.states.items()}
        for group in ([k for k in self.wanted if k not in done], done):
            for k in group:
                state = self._trackers[k].assess(constraints.at(k, self.z, self.first_run), generator)
                self.states[k] = replace(state, surrogate=constraints.whole)
            if not self.is_done:
                return

    def queries(self, constraints: Constraints, q: int, pending: Tensor, generator: Generator) -> Query:
        """In the envelope's space. The strictest limit's exploration goes farthest, and so comes first."""
        own, envelope = constraints.space.inputs(self.z).space, constraints.whole.context.space
        pending = own.to_standard(envelope.from_standard(pending))
        unmet = sorted((k for k in self.wanted if not self.states[k].done), key=constraints.limits.__getitem__)
        states = {k: replace(self.states[k], surrogate=constraints.at(k, self.z, self.first_run)) for k in unmet}
        for k in unmet:
            if query := self._trackers[k].rule.queries(states[k], q, pending):
                break
        else:
            if not unmet:
                return Query(pending.new_zeros(0, envelope.dim))
            unmet.sort(key=lambda k: (states[k].verdict is not None, -states[k].estimate.model_error))
            vague = [k for k in unmet if states[k].verdict is None] or unmet
            k = vague[len(pending) % len(vague)]
            query = self._trackers[k].propose(states[k], 1 if vague[1:] else q, pending, generator)
        return replace(query, U=envelope.to_standard(own.from_standard(query.U)))

    def box(self, constraints: Constraints) -> Box:
        """The designs for which these checks hold."""
        inputs, envelope = constraints.space.inputs(self.z).space, constraints.whole.context.space
        U = constraints.whole.data.U.new_tensor([[-2.0], [0.0], [2.0]]).expand(3, inputs.dim)
        X, changes = input_changes(constraints, self.z, U)
        is_constant = U.new_tensor([law.is_constant for law in inputs.laws]).bool()
        low, high = envelope.bounds(1.0).to(X)
        own_low, own_high = inputs.bounds(1.0).to(X)
        room = torch.where(is_constant, SAME_CONSTANT * (high - low), _SAME_LAW * (own_high - own_low)) / 2
        # Variables that move the same input share its room.
        rates = changes.abs().amax(1) / room.clamp_min(1e-300)
        reach = 1 / (rates * (rates > 1e-3).sum(0)).amax(-1).clamp_min(1e-9)
        steps = np.array(reach.tolist())
        return (self.z - steps).clip(0, 1), (self.z + steps).clip(0, 1)


@stored
@dataclass(frozen=True)
class Settled:
    """A design with each constraint's answer there, as journal records."""

    candidate: Candidate
    answers: tuple[dict[str, object], ...]
    is_safe: bool
    is_trusted: bool


def allowances_from(search: Search, candidate: Candidate, probabilities: dict[int, float]) -> np.ndarray:
    """Those with which the search agrees with these sampled probabilities at this design."""
    allowances = search.allowances.copy()
    for k, probability in probabilities.items():
        excess = float(ndtri(_AIM * search.constraints.limits[k]) - ndtri(probability))
        allowances[k] += np.clip(candidate.reserves[k], -1, 1) - np.clip(excess, -1, 1)
    return allowances


def settle(
    settings: Auto, search: Search, start: Candidate, check: Check | None
) -> tuple[Settled, np.ndarray]:
    """The cheapest design that was tried whose intervals end within the limits, or else the nearest.

    Returns the allowances too. With no check that is done, the intervals are those of an unfinished study.
    """
    constraints, limits = search.constraints, np.array(search.constraints.limits)
    box, tries, candidate = check and check.box(constraints), [], start
    for _ in range(_MOST_TRIES):
        states = [_state_at(settings, search, k, candidate.z, check) for k in range(len(limits))]
        highs = np.array([state.estimate.interval[1] for state in states])
        tries.append((max((highs / limits).max(), 1), candidate.cost, candidate, states))
        is_active = (highs > limits) | (candidate.reserves < 0.01) & [s.verdict != MET for s in states]
        ends = {k: float(highs[k]) for k in np.flatnonzero(is_active).tolist()}
        search = replace(search, allowances=allowances_from(search, candidate, ends))
        if (highs <= limits).all() and (highs >= _CLOSE_ENOUGH * limits)[is_active].all() and len(tries) > 1:
            break
        former, candidate = candidate, search.judged(candidate.z, candidate.tails)
        candidate = search.solved(candidate, box) if check else search.optimum_near(candidate)
        if np.allclose(former.z, candidate.z, rtol=0, atol=1e-5):
            break
    excess, _, candidate, states = min(tries, key=lambda entry: entry[:2])
    answers = tuple(_answer(state, search.generator).as_record() for state in states)
    is_trusted = all(state.trusted and state.surrogate.trusted for state in states)
    candidate = search.judged(candidate.z, candidate.tails)
    return Settled(candidate, answers, bool(excess <= 1), is_trusted), search.allowances


def _state_at(settings: Auto, search: Search, which: int, z: np.ndarray, check: Check | None) -> Assessment:
    surrogate = search.constraints.at(which, *((check.z, check.first_run) if check else (z,)))
    moved, options, generator = search.constraints.at(which, z), settings.estimation, search.generator
    # The runs that tested the checked design stand for this one's.
    surrogate = replace(moved, data=replace(surrogate.data, space=moved.data.space))
    checked, (posterior, _, failures) = check and check.states.get(which), surrogate.joint
    is_precise = checked is not None and not checked.verdict
    cov = SAMPLING_SHARE * surrogate.context.rtol if is_precise else _ROUGH_COV
    estimate = options.floored(integrate_model(posterior, failures, cov, generator), surrogate)
    if checked is None:
        state = Assessment(surrogate, estimate, unseen=UNSEEN_MODES)
        state = unfinished(options.with_likely_failures(state, generator))
    else:
        state = replace(checked, surrogate=surrogate, estimate=estimate, best_guess=None)
        if checked.verdict:
            state = with_verdict(state)
        elif checked.is_checked and check is not None:
            there = options.afresh(search.constraints.at(which, check.z), generator).pf
            low, high = (end * estimate.pf / there for end in checked.estimate.interval)
            state = replace(state, estimate=replace(estimate, pf=checked.pf * estimate.pf / there, interval=(low, high)))
    return with_thin_slabs(state, generator)


def _answer(state: Assessment, generator: Generator) -> Answer:
    surrogate, (_, if_safe, failures) = state.surrogate, state.surrogate.joint
    lower = if_safe and integrate_model(if_safe, failures, SAMPLING_SHARE * surrogate.context.rtol, generator)
    # The design's own status says whether the study is finished.
    answer = judge(replace(state, done=True), True, lower)
    low, high = answer.interval
    warnings = answer.warnings if len(state.data.failures) else (*state.warnings, *surrogate.warnings)
    warnings += input_warnings(surrogate, generator) if state.verdict != MET else ()
    return replace(answer, interval=(low if len(state.data.failures) else 0.0, high), warnings=warnings)
