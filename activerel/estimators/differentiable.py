"""The logarithm of the failure probability as a loss."""

import math
from functools import partial

from torch import Tensor
from torch.special import log_ndtr, ndtri

from activerel._autograd import not_differentiable, values_and_gradients
from activerel._checks import check_count
from activerel._tensors import CPU, no_autograd
from activerel.estimators.proposal import cover
from activerel.estimators.subset import run_levels
from activerel.estimators.target import Margin, seeded
from activerel.inputs.trainable import with_parameters
from activerel.problem import Problem
from activerel.sampling.mixture import draw_nodes

_PARTICLES, _MOVES = 500, 5
# In deviations, times the reliability index. A wider one trades the gradient's noise for a bias.
_BANDWIDTH = 0.3
_NEARER = (0.96, 0.9)


def log_pf(problem: Problem, *, samples: int = 4000, seed: int | None = None) -> Tensor:
    """`log pf` as a scalar tensor, through which `backward` reaches all that it depends on.

    That is whatever the limit state uses, such as a module's weights, and the tensors that were given as
    arguments to the inputs' laws. Make the problem anew after a step on those.

    The value is by importance sampling. The gradient is that of the same sum with each point's failure
    smoothed over a small distance from the boundary. Below 1e-20 the value is that floor, with no gradient.

    Args:
        problem: Its limit state must be cheap, and be differentiable torch code or return its gradients.
        samples: The number of draws in the estimate. The search for the failure regions takes about 30,000
            evaluations more, with no gradients.
    """
    check_count("samples", samples, minimum=2)
    margin, generator = Margin(problem), seeded(seed, CPU, None)
    with no_autograd():
        last, failed = run_levels(margin, generator, _PARTICLES, moves=_MOVES)
        # A first call, so that a function with no gradient is refused whether or not anything fails.
        start = last.U[failed] if failed.any() else last.U
        _slopes(problem, start[:1])
        if not failed.any():
            return _margins(problem, start[:1], with_inputs=True).sum() * 0 + math.log(1e-20)
        proposal = cover(margin.log_failure, start, start[:0], generator, partial(_slopes, problem))
        # The gradient comes from both sides of the boundary.
        nodes = draw_nodes(proposal.with_copies(_NEARER, 0.5), samples, generator)
        sizes = _slopes(problem, nodes.U).norm(dim=-1)
    margins = problem.system_margin(_margins(problem, nodes.U, with_inputs=True))
    value = nodes.log_weights.where(margins <= 0, -math.inf).logsumexp(0).clamp(math.log(1e-20), 0)
    width = _BANDWIDTH / (-ndtri(value.exp())).clamp_min(1)
    distances = margins / sizes.clamp_min(1e-9 * sizes.max()).clamp_min(1e-300)
    smooth = (nodes.log_weights + log_ndtr(-(distances / width).clamp(-30, 30))).logsumexp(0)
    return value + (smooth - smooth.detach())


def _margins(problem: Problem, U: Tensor, with_inputs: bool) -> Tensor:
    """`n x m`, with autograd as the caller has it."""
    inputs = problem.inputs
    X = inputs.space.from_standard(U)
    if with_inputs:
        X = with_parameters(X, inputs.space.scores(U), inputs.space.laws)
    if problem.gradient == "returned":
        Y, gradients = problem.evaluate_with_gradients(X)
        return problem.margins(Y + (gradients.nan_to_num() * (X - X.detach())[:, None]).sum(-1))
    if getattr(limit_state := problem.required_limit_state(), "leaves_torch", False):
        raise not_differentiable(f"{limit_state!r} does not work on tensors")
    Y = limit_state(X.clone())
    if not isinstance(Y, Tensor) or (U.requires_grad and not Y.requires_grad):
        raise not_differentiable("its output is no tensor, or is detached from X")
    return problem.margins(Y.reshape(len(X), -1).to(X))


def _slopes(problem: Problem, U: Tensor) -> Tensor:
    return values_and_gradients(lambda V: problem.system_margin(_margins(problem, V, with_inputs=False)), U)[
        1
    ]
