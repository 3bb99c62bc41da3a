"""The logarithm of the failure probability as a loss."""

import math
from functools import partial

from torch import Tensor

from activerel._autograd import not_differentiable, values_and_gradients
from activerel._checks import check_count
from activerel._tensors import CPU, no_autograd
from activerel.estimators.proposal import cover
from activerel.estimators.subset import run_levels
from activerel.estimators.target import Margin, seeded
from activerel.inputs.trainable import with_parameters
from activerel.problem import Problem
from activerel.sampling.crossings import boundary_nodes
from activerel.sampling.mixture import Nodes, draw_nodes

_PARTICLES, _MOVES = 500, 5
_LOG_FLOOR = math.log(1e-20)


def log_pf(problem: Problem, *, samples: int = 4000, seed: int | None = None) -> Tensor:
    """`log pf` as a scalar tensor, through which `backward` reaches all that it depends on.

    That is whatever the limit state uses, such as a module's weights, and the tensors that were given as
    the threshold or to the inputs' laws. Make the problem anew after a step on those.

    The value is by importance sampling. The gradient is an integral of how fast the boundary moves.
    Below 1e-20 the value is that floor, and the gradient is zero.

    Args:
        problem: Its limit state must be cheap, and be differentiable torch code or return its gradients.
        samples: The number of draws in the estimate. The search for the failure regions takes about 30,000
            evaluations more, with no gradients.
        seed: Repeats the draws exactly. By default they are new each time.

    Returns:
        The natural logarithm of the estimate, with no dimensions.

    Raises:
        TypeError: The limit state is not differentiable.
        ValueError: It returns NaN.

    Examples:
        >>> strength = torch.tensor(4.0, requires_grad=True)
        >>> problem = ar.Problem([ar.Normal(mean=0, std=1)], lambda X: strength - X[:, 0])
        >>> ar.estimators.log_pf(problem, seed=0).backward()
        >>> round(float(strength.grad))
        -4
    """
    check_count("samples", samples, minimum=2)
    margin, generator = Margin(problem), seeded(seed, CPU, None)
    with no_autograd():
        last, failed = run_levels(margin, generator, _PARTICLES, moves=_MOVES)
        # A first call, so that a function with no gradient is refused whether or not anything fails.
        start = last.U[failed] if failed.any() else last.U
        _slopes(problem, start[:1])
        value, boundary = start.new_tensor(_LOG_FLOOR), Nodes(start[:0], start[:0, 0])
        if failed.any():
            proposal = cover(margin.log_failure, start, start[:0], generator, partial(_slopes, problem))
            nodes = draw_nodes(proposal, samples, generator)
            nodes = Nodes(nodes.U, nodes.log_weights + margin.log_failure(nodes.U))
            if (total := nodes.log_weights.logsumexp(0)) > _LOG_FLOOR:
                value = total.clamp_max(0)
                boundary = boundary_nodes(
                    lambda U: margin.log_failure(U) == 0, nodes, problem.inputs.space, 2 * samples, generator
                )
        if not len(boundary.U):
            boundary = Nodes(start[:1], start.new_full((1,), -math.inf))
        sizes = _slopes(problem, boundary.U).norm(dim=-1)
        weights = ((boundary.log_weights - value).exp() / sizes).where(sizes > 0, 0.0)
    margins = _margins(problem, boundary.U, with_inputs=True)
    if (threshold := problem.trainable_threshold) is not None:
        margins = margins + (threshold - threshold.detach()).to(margins) * (
            -1 if problem.fails == "below" else 1
        )
    margins = problem.system_margin(margins)
    return value - weights @ (margins - margins.detach())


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
        raise not_differentiable(f"{limit_state!r} does not work on tensors", "log_pf needs gradients")
    Y = limit_state(X.clone())
    if not isinstance(Y, Tensor) or (U.requires_grad and not Y.requires_grad):
        raise not_differentiable("its output is no tensor, or is detached from X", "log_pf needs gradients")
    return problem.margins(Y.reshape(len(X), -1).to(X))


def _slopes(problem: Problem, U: Tensor) -> Tensor:
    return values_and_gradients(lambda V: problem.system_margin(_margins(problem, V, with_inputs=False)), U)[
        1
    ]
