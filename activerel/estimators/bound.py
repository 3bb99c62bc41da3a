"""An upper confidence bound on the failure probability: Algorithm 1 of Perrin (2021)."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from botorch.models.model import Model
from torch import Generator, Tensor

from activerel._checks import check_between, check_count
from activerel._tensors import CPU, Device, randn
from activerel.estimators.order_statistics import bound_rank
from activerel.estimators.posterior import locate
from activerel.estimators.target import seeded
from activerel.estimators.walk_process import FEWEST_WALKS, ideal_cov, run_walks
from activerel.inputs import Inputs
from activerel.inputs.standard import finite_standard
from activerel.models.botorch_predictor import as_predictor
from activerel.models.interfaces import Posterior, Predictor
from activerel.models.pathwise.dispatch import draw_paths
from activerel.models.pathwise.features import Paths
from activerel.models.transforms import MappedPredictor
from activerel.problem import Problem
from activerel.sampling.mixture import GaussianMixture, standard_log_density

_DEFAULT_COV, _FIRST_WALKS, _MOST_DEFAULT_WALKS = 0.1, 100, 1000
_PATIENCE, _TYPICAL_POINTS = 10, 32
_CHECKS_PER_WALK = 4
_VALUES_AT_ONCE = 2**22

_CAPPED = (
    "The walks that decide the bound were cut short before they reached failure, so it errs upwards. The "
    "model sees next to no failure, which is only as credible as its guesses away from the runs."
)
_HIGH_RISK = "alpha and beta are risks, not confidences, and one is above a half. For 95 %, write 0.05."
_NOT_GAUSSIAN = (
    "The bound rests, at least in part, on a classifier of crashes or of failures. That has no Gaussian "
    "posterior to draw paths from, so alpha and beta do not cover its errors."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Bound:
    """With confidence `1 - beta`, the model gives `pf <= value` a probability of at least `1 - alpha`.

    `float(bound)` is the value, and raises each of `warnings` as a Python warning.

    Attributes:
        value: The bound.
        alpha: The risk that is left to the model's uncertainty.
        beta: The risk that is left to the sampling of paths and walks.
        estimates: The failure probability of each sample path.
        finished: For each path, whether its walks ran to the end. If not, its estimate errs upwards.
        walks: The number of walks on each path.
        cov: The coefficient of variation of an ideal estimate of this size from so many walks.
        visited: `n x d` states of the walks, at most about a hundred walks' worth for each path. A path
            that was not seen to fail gives only its first states: the rest pile up at a harmless minimum.
        capped: Whether the bound errs upwards because walks were cut short.
        warnings: What the reader should know, in plain words.
    """

    value: float
    alpha: float
    beta: float
    estimates: Tensor = field(repr=False)
    finished: Tensor = field(repr=False)
    walks: int
    cov: float
    visited: Tensor = field(repr=False)
    capped: bool
    warnings: tuple[str, ...]

    def __float__(self) -> float:
        for message in self.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self.value


def upper_bound(
    model: Model,
    problem: Problem | Inputs,
    *,
    alpha: float = 0.1,
    beta: float = 0.1,
    paths: int | None = None,
    walks: int | None = None,
    cov: float | None = None,
    drop_early: bool = True,
    seed: int | None = None,
    device: Device = None,
) -> Bound:
    """Bound the failure probability from a fitted Gaussian process, with no simulator call.

    The guarantee holds given the model, its fitted hyperparameters included.

    Args:
        model: Our `Kriging`, or an exact BoTorch GP with an RBF or Matérn kernel, over physical inputs.
        problem: It gives the inputs and the failure rule, and needs no limit state. With `Inputs` alone,
            failure is an output at or below zero.
        alpha: The bound is on the `1 - alpha` quantile of the failure probability under the model.
        beta: It exceeds that quantile with probability at least `1 - beta`.
        paths: The number of sample paths; by default the fewest that will do. More give a tighter bound.
        walks: The number of walks on each path, or with `cov` the least number.
        cov: Add walks until an estimate as large as the bound has this coefficient of variation. With neither
            `walks` nor `cov` the aim is 0.1, as far as 1,000 walks reach it.
        drop_early: Leave a path once it cannot decide the bound. Turn this off to study all the estimates.
        device: Where the model is; by default that is read from it.
    """
    problem = Problem(problem) if isinstance(problem, Inputs) else problem
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be an activerel.Problem, got {type(problem).__name__}; write Problem(inputs)."
        )
    if problem.system is not None or isinstance(problem.threshold, tuple):
        raise ValueError(
            "A model stands in for one output, but this problem is a system of several. Use "
            "Result.upper_bound, or model the system's margin and pass problem.inputs."
        )
    inputs, sign = problem.inputs, 1.0 if problem.fails == "below" else -1.0
    margin = MappedPredictor(as_predictor(model), inputs.from_standard, sign, problem.threshold)
    runs = _training_points(model, inputs.dim)
    generator = seeded(seed, runs.device if device is None else device)
    bound = bound_of_posterior(
        margin,
        inputs.dim,
        generator,
        alpha=alpha,
        beta=beta,
        paths=paths,
        walks=walks,
        cov=cov,
        drop_early=drop_early,
        failures=_failing(margin, finite_standard(inputs, runs.to(generator.device))),
    )
    visited = inputs.from_standard(bound.visited).to(CPU)
    return replace(bound, estimates=bound.estimates.to(CPU), finished=bound.finished.to(CPU), visited=visited)


def _training_points(model: Model, dim: int) -> Tensor:
    """In physical units. BoTorch sets them aside once it has transformed them."""
    points = getattr(model, "_original_train_inputs", None)
    if points is None:
        points = (getattr(model, "train_inputs", None) or [torch.empty(0, dim, device=CPU)])[0]
    if points.shape[-1] != dim:
        raise ValueError(f"The model was fitted to {points.shape[-1]} inputs, but the problem has {dim}.")
    return points.detach().double().reshape(-1, dim)


@torch.no_grad()
def _failing(margin: Predictor, U: Tensor) -> Tensor:
    return U[margin.mean(U) <= 0] if len(U) else U


@torch.no_grad()
def bound_of_posterior(
    posterior: Posterior,
    dim: int,
    generator: Generator,
    *,
    alpha: float = 0.1,
    beta: float = 0.1,
    paths: int | None = None,
    walks: int | None = None,
    cov: float | None = None,
    drop_early: bool = True,
    moves: int = 8,
    failures: Tensor | None = None,
    proposal: GaussianMixture | None = None,
) -> Bound:
    """`upper_bound` for a posterior over standard normal space, where the visited points then lie too.

    Args:
        moves: Metropolis steps for each step of a walk. Fewer scatter the estimates, and loosen the bound.
        failures: `k x d` points known to fail, so that no region which was seen is overlooked.
        proposal: The result of `locate` for this posterior, if it is at hand.
    """
    rank, paths = bound_rank(alpha, beta, paths)
    check_effort(walks, cov)
    most_walks = math.inf if cov is not None else walks or _MOST_DEFAULT_WALKS
    walks, target = int(walks or _FIRST_WALKS), cov or _DEFAULT_COV
    typical = randn(_TYPICAL_POINTS, dim, generator=generator)
    functions = draw_paths(posterior, typical, paths, generator)
    proposal = proposal or locate(posterior, typical[:0] if failures is None else failures, generator)

    def enough_for(pf: float) -> int:
        return int(min(math.ceil(-math.log(pf) / math.log1p(target**2)), most_walks))

    if walks < most_walks:
        pilot = _ranked(_sampled_pf(functions, paths, proposal, _CHECKS_PER_WALK * walks, generator), rank)
        walks = max(walks, enough_for(pilot / 1.2) if pilot > 1e-20 else 0)
    while True:
        floors = _sampled_pf(functions, paths, proposal, _CHECKS_PER_WALK * walks, generator)
        can_drop = partial(_cannot_decide, floors, walks, rank) if drop_early else None
        walked = run_walks(
            functions, paths, dim, generator, walks=walks, moves=moves, patience=_PATIENCE, can_drop=can_drop
        )
        estimates = _walked_pf(walked.counts, walks).maximum(floors)
        value = _ranked(estimates, rank)
        capped = bool((walked.capped & (estimates >= value) & (estimates > floors)).any())
        if capped or walks >= enough_for(value):
            break
        walks = enough_for(value / 1.5)
    fails_somewhere = walked.finished | (floors > 0)
    cautions = {_CAPPED: capped, _NOT_GAUSSIAN: not posterior.is_gaussian, _HIGH_RISK: max(alpha, beta) > 0.5}
    return Bound(
        value=value,
        alpha=float(alpha),
        beta=float(beta),
        estimates=estimates,
        finished=walked.finished,
        walks=walks,
        cov=ideal_cov(value, walks),
        visited=walked.visited[(walked.owners < 0) | fails_somewhere[walked.owners]],
        capped=capped,
        warnings=tuple(message for message, applies in cautions.items() if applies),
    )


def check_effort(walks: int | None, cov: float | None) -> None:
    if walks is not None:
        check_count("walks", walks, minimum=FEWEST_WALKS)
    if cov is not None:
        check_between("cov", cov, 0.009)


def _cannot_decide(floors: Tensor, walks: int, rank: int, counts: Tensor, ended: Tensor) -> Tensor:
    """An estimate only falls as its walks go on, and never below its floor. So dropping changes no bound."""
    ceilings = _walked_pf(counts, walks)
    return ceilings < _ranked(torch.where(ended, ceilings.maximum(floors), floors), rank)


def _walked_pf(counts: Tensor, walks: int) -> Tensor:
    """Too low at most half the time, since a Poisson median is below the mean plus a third (Choi, 1994).

    The order statistics need that, and the unbiased eq. 13 is too low slightly more often.
    """
    return ((1 / 3 - counts.double()) / walks).exp().clamp_max(1)


def _sampled_pf(
    functions: Paths, count: int, proposal: GaussianMixture, size: int, generator: Generator
) -> Tensor:
    """Importance sampling on each path, with draws of its own, from wherever the posterior allows failure.

    Walks follow the slope, and lose a region that looks unpromising on the way. This estimate does not, and
    taking the larger of the two can only raise the bound.
    """
    dim, totals = proposal.means.shape[-1], []
    together = max(_VALUES_AT_ONCE // (size * dim), 1)
    for which in torch.arange(count, device=generator.device).split(together):
        U = proposal.sample(len(which) * size, generator)
        U = U[torch.randperm(len(U), generator=generator, device=U.device)].view(len(which), size, dim)
        fails = functions(U, which) <= 0
        weights = torch.zeros_like(U[..., 0])
        weights[fails] = (standard_log_density(U[fails]) - proposal.log_prob(U[fails])).exp()
        totals.append(weights.mean(-1))
    return torch.cat(totals).clamp_max(1)


def _ranked(estimates: Tensor, rank: int) -> float:
    return float(estimates.kthvalue(rank).values)
