"""The ways to model a margin between which the evidence decides."""

import math
from collections.abc import Generator, Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from activerel.models.kriging.fit import Fit, Request, fit_together
from activerel.models.kriging.hyperparameters import Hyperparameters, KrigingSpec
from activerel.models.kriging.predictor import KrigingPredictor
from activerel.models.transforms import Coordinates, Warp, likeliest_warp

Refit = Generator[Request, Fit, None]
"""Yields each fit that it needs and is sent the result, so that many candidates can be fitted together."""

# In units of log evidence: the price of a fitted parameter that has no prior of its own.
_PARAMETER_PRICE = 2.0
_ANGLE_PRICE = 1.0
# An infinitely smooth or additive model is the surest of itself when it is wrong, so it must win clearly.
_STRONG_CLAIM_PRICE = 4.0
# An additive kernel costs as much as one plain kernel for each input.
MOST_ADDITIVE_INPUTS = 8


class Candidate:
    """Kriging of one form, in coordinates computed from standard normal space, with its latest fit."""

    fit: Fit

    def __init__(
        self, spec: KrigingSpec, coordinates: Coordinates | None = None, is_plain: bool = True
    ) -> None:
        self.spec, self.coordinates = spec, coordinates
        self.is_plain = is_plain
        """Whether a `Kriging` model of the output can stand for it."""
        self._start: Hyperparameters | None = None

    def points(self, U: Tensor) -> Tensor:
        return U if self.coordinates is None else self.coordinates(U)

    def values(self, y: Tensor) -> Tensor:
        return y

    def score(self) -> float:
        claims_much = self.spec.kernel == "rbf" or self.spec.additive
        price = _PARAMETER_PRICE * self.spec.noisy + _STRONG_CLAIM_PRICE * claims_much
        return self.fit.log_evidence - price

    def refit(self, U: Tensor, y: Tensor, restart: bool, frozen: bool) -> Refit:
        self.fit = yield Request(self.points(U), self.values(y), self.spec, self._start, restart, frozen)
        self._start = self.fit.params


class WarpedCandidate(Candidate):
    """Kriging of a warped margin. `natural_zero` is the margin at which the simulator's output is zero."""

    warp: Warp
    gain: float

    def __init__(self, spec: KrigingSpec, coordinates: Coordinates | None, natural_zero: float) -> None:
        super().__init__(spec, coordinates, is_plain=False)
        self.natural_zero = natural_zero

    def values(self, y: Tensor) -> Tensor:
        return self.gain * self.warp(y)

    def score(self) -> float:
        return super().score() - _PARAMETER_PRICE

    def refit(self, U: Tensor, y: Tensor, restart: bool, frozen: bool) -> Refit:
        """Choose the likeliest warp at the present length scales, then fit to it."""
        points = self.points(U)
        params = self._start or (yield Request(points, y, self.spec)).params
        kriging = KrigingPredictor(Fit(points, y, params, math.nan))
        self.warp, self.gain = likeliest_warp(y, self.natural_zero, kriging.roughness)
        yield from super().refit(U, y, restart, frozen)


class ActiveSubspaceCandidate(Candidate):
    """Kriging along the principal axes of its own gradients, for a margin that varies in few directions."""

    def __init__(self, spec: KrigingSpec) -> None:
        super().__init__(spec, is_plain=False)

    def score(self) -> float:
        lengths = self.fit.params.lengthscale
        active = int((lengths < 4 * lengths.min()).sum())
        angles = active * len(lengths) - active * (active + 1) / 2
        return super().score() - _ANGLE_PRICE * angles

    def refit(self, U: Tensor, y: Tensor, restart: bool, frozen: bool) -> Refit:
        if self._start is None or restart:
            self.coordinates, self._start = None, None
            yield from super().refit(U, y, False, False)
        for _ in range(3 if restart else 1):
            if not frozen:
                self._turn(U)
            yield from super().refit(U, y, False, frozen)

    def _turn(self, U: Tensor) -> None:
        with torch.enable_grad():
            U = U.detach().clone().requires_grad_()
            mean = KrigingPredictor(self.fit).mean(self.points(U))
            gradients = torch.autograd.grad(mean.sum(), U)[0]
        directions = torch.nn.functional.normalize(gradients, dim=-1, eps=1e-300)
        axes = torch.linalg.eigh(directions.T @ directions).eigenvectors
        self.coordinates = partial(torch.matmul, other=axes)


def refit_all(candidates: Sequence[Candidate], U: Tensor, y: Tensor, restart: bool, frozen: bool) -> None:
    """Refit to distinct runs. `restart` and `frozen` are those of `fit_kriging`."""
    refits = (candidate.refit(U, y, restart, frozen) for candidate in candidates)
    waiting = {refit: next(refit) for refit in refits}
    while waiting:
        answered, waiting = zip(waiting, fit_together([*waiting.values()]), strict=True), {}
        for refit, fit in answered:
            with suppress(StopIteration):
                waiting[refit] = refit.send(fit)


def _with_squares(U: Tensor) -> Tensor:
    """For a trend in each input and its square. In many dimensions a full quadratic is too much to learn."""
    return torch.cat([U, U.square()], dim=-1)


def all_candidates(dim: int, to_physical: Coordinates | None, natural_zero: float) -> list[Candidate]:
    """`to_physical` is None when physical inputs are an affine image of standard ones, and add nothing."""
    specs = [
        KrigingSpec("matern52"),
        KrigingSpec("matern32", "linear"),
        KrigingSpec("matern52", "quadratic"),
        KrigingSpec("rbf", "quadratic"),
        KrigingSpec("matern52", "linear", noisy=True),
    ]
    candidates: list[Candidate] = []
    for coordinates in (None, to_physical) if to_physical else (None,):
        candidates += [Candidate(spec, coordinates) for spec in specs]
        candidates.append(WarpedCandidate(KrigingSpec("matern52", "linear"), coordinates, natural_zero))
    if dim > 1:
        candidates += [
            ActiveSubspaceCandidate(KrigingSpec(kernel, "linear")) for kernel in ("matern32", "matern52")
        ]
    if 1 < dim <= MOST_ADDITIVE_INPUTS:
        candidates.append(Candidate(KrigingSpec("matern52", "quadratic", additive=True)))
    if dim > 2:
        candidates.append(Candidate(KrigingSpec("matern52", "linear"), _with_squares, is_plain=False))
    return candidates
