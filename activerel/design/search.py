"""The cheapest design that a surrogate allows. No simulator is called here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Generator, Tensor

from activerel._autograd import values_and_gradients
from activerel._linalg import one_scipy_thread
from activerel._state import stored
from activerel._tensors import sobol, to_numpy
from activerel.design.constraints import Constraints
from activerel.design.tails import Tail, find_tail

Box = tuple[np.ndarray, np.ndarray]

OPTIMISM = 2.0
"""A design could be best if it is with the margins raised by so many of the surrogate's deviations."""
FINE, COARSE = 768, 192
"""The nodes of one constraint: for a design that may be returned, and for comparing local optima."""
# What a violation of one deviation adds to the cost, over its range. Any above the multipliers will do.
_PENALTY, _TOLERATED = 10.0, 1e-3
# A constraint with so many deviations to spare is left out, until a step uses them up.
_SPARE = 2.0
_MOST_ROUNDS, _MOST_ITERATIONS, _STEP = 5, 30, 1e-6
# Of the bounds.
_SETTLED, _SAME_OPTIMUM = 0.03, 0.06
# Of the margin's deviation over the runs, times `rtol`. An output with no scatter has no slope of its own.
_LEAST_SLOPE = 0.01


@stored
@dataclass(frozen=True)
class Candidate:
    """A design, with a sample of each constraint's tail near it.

    Attributes:
        reserves: By about how much each constraint's reliability index exceeds what is asked of it.
        merit: The cost, with a penalty on the largest violation.
    """

    z: np.ndarray
    tails: tuple[Tail, ...]
    reserves: np.ndarray
    cost: float
    merit: float

    @property
    def violation(self) -> float:
        return _violation(self.reserves)


def _violation(reserves: np.ndarray) -> float:
    return max(-float(reserves.min(initial=0)) - _TOLERATED, 0.0)


@dataclass(frozen=True)
class Search:
    """Sequential quadratic programming on the margins' quantiles.

    Where no design meets them all, it finds the one whose largest violation is least.

    Attributes:
        allowances: For each constraint, what its index is to exceed the limit's by.
        optimism: The margins are raised by so many of the surrogate's deviations.
    """

    constraints: Constraints
    allowances: np.ndarray
    generator: Generator
    optimism: float = 0.0

    def sampled(self, z: np.ndarray, starts: Sequence[Tensor] = (), size: int = FINE) -> Candidate:
        """This design with new tails. `starts` has, for each constraint, directions in which to seek it."""
        pairs = enumerate(self.constraints.indices.tolist())
        return self.judged(
            z, tuple(self.tail(k, z, starts[k] if starts else None, size, i) for k, i in pairs)
        )

    def tail(self, which: int, z: np.ndarray, starts: Tensor | None, size: int, index: float) -> Tail:
        if starts is None:
            starts = self.constraints.whole.data.U.new_zeros(0, self.constraints.space.inputs(z).space.dim)
        tail = find_tail(partial(self.margin, which, z), index, starts, size, self.generator)
        least = _LEAST_SLOPE * self.constraints.whole.context.rtol * self.constraints.unit(which)
        return replace(tail, slope=max(tail.slope, least))

    def margin(self, which: int, z: np.ndarray, U: Tensor) -> Tensor:
        """At standard normal points of that design."""
        X = self.constraints.space.inputs(z).space.from_standard(U)
        return self.constraints.margin(which, self.optimism, X)

    def judged(self, z: np.ndarray, tails: tuple[Tail, ...]) -> Candidate:
        reserves, cost = Quantiles(self, dict(enumerate(tails))).values(z), self.constraints.space.cost(z)
        return Candidate(z, tails, reserves, cost, self._merit(cost, reserves))

    def _merit(self, cost: float, reserves: np.ndarray) -> float:
        return cost + _PENALTY * self.constraints.space.cost_range * _violation(reserves)

    def optimum_near(
        self, start: Candidate | np.ndarray, size: int = FINE, known: Sequence[Candidate] = ()
    ) -> Candidate:
        """The local one. The tails are sampled anew until the design stays put, or comes to a `known` one."""
        z, starts = (start.z, directions_of(start)) if isinstance(start, Candidate) else (start, [])
        for _ in range(_MOST_ROUNDS):
            found = self.solved(self.sampled(z, starts, size))
            if abs(found.z - z).max() <= _SETTLED:
                return found
            for other in known:
                if is_near(other.z, found.z):
                    return other
            z, starts = found.z, directions_of(found)
        return self.sampled(z, starts, size)

    def optimum(self, known: Sequence[Candidate | np.ndarray]) -> Candidate:
        """The best of the local ones near these candidates, and near designs that are spread at random."""
        space = self.constraints.space
        spread = map(space.nearest_allowed, to_numpy(sobol(3 + space.dim // 2, space.dim, self.generator)))
        found: list[Candidate] = []
        for start in (*known, *spread):
            found.append(self.optimum_near(start, COARSE, found))
        return self.optimum_near(cheapest(found))

    def solved(self, start: Candidate, box: Box | None = None) -> Candidate:
        """The local optimum on these very tails, within the box."""
        is_active = start.reserves < _SPARE
        while True:
            tails = {k: start.tails[k] for k in np.flatnonzero(is_active).tolist()}
            found = self.judged(self._minimised(start.z, Quantiles(self, tails), box), start.tails)
            if not (is_missed := ~is_active & (found.reserves < 0)).any():
                return found
            is_active = is_active | is_missed

    def _minimised(self, start: np.ndarray, quantiles: "Quantiles", box: Box | None) -> np.ndarray:
        """The last variable is the largest violation."""
        space, visited = self.constraints.space, []
        low, high = box or (np.zeros_like(start), np.ones_like(start))

        def design(point: np.ndarray) -> np.ndarray:
            return point[:-1].clip(low, high)

        def reserves(point: np.ndarray) -> np.ndarray:
            values = quantiles.values(z := design(point))
            if space.allows(z):
                visited.append((self._merit(space.cost(z), values), z))
            return values + point[-1]

        def slopes(point: np.ndarray) -> np.ndarray:
            return np.pad(quantiles.slopes(design(point)), ((0, 0), (0, 1)), constant_values=1)

        rules = [{"type": "ineq", "fun": reserves, "jac": slopes}] if quantiles.tails else []
        rules += [{"type": "ineq", "fun": lambda p: space.slacks(design(p))}] * bool(len(space.slacks(start)))
        first = np.append(start, max(-reserves(np.append(start, 0)).min(initial=0), 0))
        with one_scipy_thread():
            last = minimize(
                lambda point: space.cost(design(point)) / space.cost_range + _PENALTY * point[-1],
                first,
                method="SLSQP",
                bounds=[*zip(low, high, strict=True), (0, math.inf)],
                constraints=rules,
                options={"ftol": 1e-5, "maxiter": _MOST_ITERATIONS},
            ).x
        if np.isfinite(last).all():
            reserves(np.append(space.nearest_allowed(design(last)), 0))
        return min(visited, key=lambda entry: entry[0], default=(0, start))[1]


class Quantiles:
    """Some constraints' reserves as functions of the design, on fixed tails."""

    def __init__(self, search: Search, tails: dict[int, Tail]) -> None:
        self._search, self.tails, self._space = search, tails, search.constraints.space
        self._z, self._values = np.empty(0), np.empty(0)
        self._bands: list[tuple[Tensor, Tensor]] = []

    def _margin(self, which: int, X: Tensor) -> Tensor:
        return self._search.constraints.margin(which, self._search.optimism, X) / self.tails[which].slope

    def values(self, z: np.ndarray) -> np.ndarray:
        if self.tails and not np.array_equal(z, self._z):
            space, values, self._bands = self._space.inputs(z).space, [], []
            for which, tail in self.tails.items():
                margins = self._margin(which, space.from_standard(tail.nodes.U))
                rows, shares = tail.band(margins)
                self._bands.append((tail.nodes.U[rows], shares))
                values.append(shares @ margins[rows])
            self._z, self._values = z, to_numpy(torch.stack(values)) - self._search.allowances[[*self.tails]]
        return self._values

    def slopes(self, z: np.ndarray) -> np.ndarray:
        self.values(z)
        U, shares = (torch.cat(parts) for parts in zip(*self._bands, strict=True))
        X, changes = input_changes(self._search.constraints, z, U)
        sizes = [len(own) for own, _ in self._bands]
        parts = zip(self.tails, X.split(sizes), strict=True)
        gradients = torch.cat([values_and_gradients(partial(self._margin, k), own)[1] for k, own in parts])
        terms = (changes * gradients).sum(-1) * shares
        return to_numpy(torch.stack([own.sum(-1) for own in terms.split(sizes, -1)]))


def input_changes(constraints: Constraints, z: np.ndarray, U: Tensor) -> tuple[Tensor, Tensor]:
    """The `n x d` physical points of a design's `U`, and their `k x n x d` derivatives by its variables.

    The user's laws hold plain numbers, so these are differences.
    """
    space, steps = constraints.space, np.where(z < 0.5, _STEP, -_STEP)
    X = space.inputs(z).space.from_standard(U)
    moved = [space.inputs(other).space.from_standard(U) for other in z + np.diag(steps)]
    return X, (torch.stack(moved) - X) / X.new_tensor(steps)[:, None, None]


def directions_of(candidate: Candidate) -> list[Tensor]:
    return [tail.directions for tail in candidate.tails]


def is_near(z: np.ndarray, other: np.ndarray) -> bool:
    """Whether two designs are taken to lead to one local optimum."""
    return bool(abs(z - other).max() <= _SAME_OPTIMUM)


def cheapest(candidates: Sequence[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.merit)
