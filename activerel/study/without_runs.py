"""Answers from the runs that there are, with no further call."""

from dataclasses import replace

import torch
from torch import Generator

from activerel.data import Dataset
from activerel.estimators.posterior import SAMPLING_SHARE, integrate_model
from activerel.inputs.space import StandardSpace
from activerel.methods import Estimation
from activerel.stopping.base import NEGLIGIBLE_PF, Assessment
from activerel.stopping.hidden_modes import hidden_probability
from activerel.stopping.unfinished import unfinished
from activerel.study.answer import Answer
from activerel.study.judging import judge
from activerel.study.thin_slabs import with_thin_slabs
from activerel.surrogates.other_laws import UnderOtherLaws
from activerel.surrogates.surrogate import Surrogate

_GO_ON = (
    "To go on from these runs: activerel.estimate(result.problem, data=(result.X, result.Y)), or on the "
    "command line 'status --runs', and 'tell' that table to a study of the new problem."
)
_VAGUE = "The runs do not place this boundary precisely."
_EXTRAPOLATED = "No run fails at this threshold, so pf is an extrapolation, and may be zero."
_UNEXPLORED = (
    "No run has been far enough out to rule out another failure mode of up to {:.1e}, so the interval "
    "allows for one."
)
_OUTSIDE = (
    "With a probability of up to {share:.1e}, {names} takes a value that the runs say nothing of. The "
    "interval counts that both as failed and as safe."
)


def answer_without_runs(surrogate: Surrogate, generator: Generator, explorers: Dataset | None) -> Answer:
    """It has converged if its interval is narrow after room is left for all that no run has tested.

    Args:
        explorers: The runs, of which the safe ones rule out hidden modes. None if that is done.
    """
    options, rtol = Estimation(), surrogate.context.rtol
    state = Assessment(surrogate, options.afresh(surrogate, generator))
    hidden = 0.0
    if explorers is not None:
        hidden = hidden_probability(replace(state, surrogate=replace(surrogate, data=explorers)), generator)
    outside, names = _beyond_the_runs(surrogate, generator)
    reasons = [] if state.estimate.half_width <= rtol else [_VAGUE]
    if reasons:
        state = unfinished(options.with_likely_failures(state, generator))
    low, high = state.estimate.interval
    if not len(state.data.failures):
        reasons, low, high = [_EXTRAPOLATED], 0.0, max(high, NEGLIGIBLE_PF)
    reasons += [_UNEXPLORED.format(hidden)] if hidden else []
    if outside > SAMPLING_SHARE * rtol * state.estimate.tail:
        reasons.append(_OUTSIDE.format(share=outside, names=" or ".join(map(repr, names))))
    state = replace(
        state, estimate=state.estimate.including(low - outside, high + hidden + outside), done=True
    )
    state, (_, if_safe, failures) = with_thin_slabs(state, generator), surrogate.joint
    lower = None if if_safe is None else integrate_model(if_safe, failures, SAMPLING_SHARE * rtol, generator)
    return judge(state, True, lower, " ".join([*(reasons or [_VAGUE]), _GO_ON]))


def _beyond_the_runs(surrogate: Surrogate, generator: Generator) -> tuple[float, list[str]]:
    """Under other laws: the probability of values that the old ones cannot take, and their inputs."""
    if not isinstance(surrogate, UnderOtherLaws):
        return 0.0, []
    old, new, data = surrogate.base.context.space, surrogate.context.space, surrogate.base.data
    owners, shares = surrogate.context.problem.inputs.layout.owners, dict[str, float]()
    for column, (was, now) in enumerate(zip(old.laws, new.laws, strict=True)):
        if now is was:
            continue
        values = data.X[:, column]
        if now.is_constant and not was.has_atoms:
            # Exploration has no direction for a constant, so the runs must at least lie on both its sides.
            share = float(not values.min() <= now.from_standard(values.new_zeros(())) <= values.max())
        else:
            share = _outside(StandardSpace([was]), StandardSpace([now]), generator)
        shares[owners[column]] = shares.get(owners[column], 0.0) + share
    return min(sum(shares.values()), 1.0), [name for name, share in shares.items() if share]


def _outside(old: StandardSpace, new: StandardSpace, generator: Generator) -> float:
    """For the laws of one column, on a fine grid of normal scores."""
    scores = torch.arange(-8.5, 8.5, 1e-3, dtype=torch.float64, device=generator.device)[:, None]
    X = new.columns(scores.device).from_standard(scores)
    is_outside = old.columns(scores.device).to_standard(X).isnan()
    return float((-scores.square() / 2).softmax(0)[is_outside].sum())
