"""The ask-and-tell loop."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from enum import IntEnum
from typing import Any

import torch
from torch import Generator, Tensor

from activerel._checks import check_between, check_choice, check_count, check_seed
from activerel._tensors import CPU, Device, fresh_seed, make_generator, resolve_device
from activerel.methods import as_method
from activerel.methods.base import Assessment, Context, Method, Runs
from activerel.problem import Problem
from activerel.sampling.designs import farthest_points
from activerel.sampling.standard import finite_standard
from activerel.study.ledger import Ledger
from activerel.study.result import Result, Status, Step
from activerel.study.verdict import judge

Callback = Callable[["Study"], Any]
ON_CRASH = ("unknown", "fail", "safe", "raise")

_FEWEST_RUNS = 3
_SAME_POINT = 1e-7


class _Draw(IntEnum):
    """Each use of randomness has a stream of its own, so that looking at a study never changes its course."""

    DESIGN, UPDATE, PROPOSE, CONCLUDE = range(4)


class Study:
    """A reliability study that you drive: `ask` for points, run them anywhere, and `tell` the outputs.

    The arguments are those of `estimate`. Points may be told in any order, late, or without being asked for.
    """

    def __init__(
        self,
        problem: Problem,
        method: str | Method = "auto",
        *,
        budget: int = 500,
        rtol: float = 0.1,
        q: int = 1,
        seed: int | None = None,
        data: tuple[Any, Any] | None = None,
        on_crash: str = "unknown",
        device: Device = None,
        callbacks: Iterable[Callback] = (),
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be an activerel.Problem, got {type(problem).__name__}.")
        check_count("budget", budget, minimum=0)
        check_between("rtol", rtol, 0, 1)
        check_count("q", q)
        check_seed(seed)
        check_choice("on_crash", on_crash, ON_CRASH)
        self.problem, self.method = problem, as_method(method)
        self.budget, self.q, self.seed = int(budget), int(q), fresh_seed() if seed is None else int(seed)
        self._callbacks = _checked_callbacks(callbacks)
        self._context = Context(problem, float(rtol), on_crash, resolve_device(device))
        self._learner = self.method.start(self._context)

        self._ledger = Ledger(problem)
        if data is not None:
            if not isinstance(data, tuple | list) or len(data) != 2:
                raise TypeError("data must be a pair (X, Y) of points and their outputs.")
            self._ledger.add(*self._ledger.checked(*data))
        self._n_data = len(self._ledger)
        self._design_size = self.method.design_size(problem.inputs.dim)
        if self.budget + self._n_data < self._design_size:
            raise ValueError(
                f"budget={budget} is below the {self._design_size - self._n_data} runs of the initial design "
                f"that {self.method.name!r} needs here. Raise it, to several times that if you can."
            )
        self._history: list[Step] = []
        self._latest: Assessment | None = None
        self._runs = self._ledger.runs(on_crash, self._context.device)
        self._updated_at, self._stopped = 0, False

    @property
    def n_calls(self) -> int:
        """The runs told so far."""
        return len(self._ledger) - self._n_data

    @property
    def pending(self) -> Tensor:
        """The `p x d` points that were asked for and not yet told."""
        return self._ledger.pending.clone()

    @property
    def history(self) -> tuple[Step, ...]:
        self._update()
        return tuple(self._history)

    @property
    def done(self) -> bool:
        """Whether the method is satisfied, the budget is spent, or a callback asked to stop."""
        return self._has_ended() or self._stopped

    @torch.no_grad()
    def ask(self, q: int | None = None) -> Tensor:
        """`q x d` physical points to run next; fewer if the pending ones leave too little budget."""
        q = self.q if q is None else q
        check_count("q", q)
        self._update()
        inputs, pending = self.problem.inputs, self._ledger.pending
        q = min(q, self.budget - self.n_calls - len(pending))
        if q <= 0:
            return pending[:0].clone()
        generator = self._generator(_Draw.PROPOSE, len(self._ledger), len(pending))
        U = self._choose(q, finite_standard(inputs, pending.to(self._context.device)), generator)
        X = inputs.from_standard(U).to(CPU)
        self._ledger.expect(X)
        return X

    def tell(self, X: Any, Y: Any) -> None:
        """Record the outputs `Y` of runs at the physical points `X`. NaN marks a run that crashed."""
        self._ledger.add(*self._ledger.checked(X, Y))

    @torch.no_grad()
    def result(self) -> Result:
        """The answer from the runs so far. It can be called at any time, and changes nothing."""
        ended, runs, learner = self._has_ended(), self._runs, self._learner
        if self._latest is None:
            status = Status.LIMITED_BY_CRASHES if ended and len(runs.crashed) else Status.BUDGET_EXHAUSTED
            warning = "Too few distinct runs have given an output for there to be an estimate."
            answer = Assessment(math.nan, (0.0, 1.0), warnings=(warning,))
            return self._as_result(answer, status if ended else Status.RUNNING)
        generator = self._generator(_Draw.CONCLUDE, len(runs))
        answer = learner.conclude(runs, self._latest, generator)
        answer = replace(answer, warnings=answer.warnings + learner.surrogate.warnings)
        lower = learner.surrogate.if_crashes_are_safe
        if_safe = None if lower is None else learner.integrate(lower, runs, generator)
        return self._as_result(*judge(answer, runs, self._context.rtol, ended, if_safe))

    def _as_result(self, answer: Assessment, status: Status) -> Result:
        surrogate = None if self._latest is None else self._learner.surrogate
        Y = self._ledger.Y.clone()
        return Result(
            pf=float(answer.pf),
            interval=(float(answer.interval[0]), float(answer.interval[1])),
            status=status,
            warnings=answer.warnings,
            n_calls=self.n_calls,
            X=self._ledger.X.clone(),
            Y=Y[:, 0] if self.problem.system is None else Y,
            model=None if surrogate is None else surrogate.build_model(),
            history=tuple(self._history),
            problem=self.problem,
            method=self.method.name,
            seed=self.seed,
            on_crash=self._context.on_crash,
            crashes={},
            _surrogate=surrogate,
            _runs=self._runs,
        )

    def _has_ended(self) -> bool:
        self._update()
        return self.n_calls >= self.budget or (self._latest is not None and self._latest.done)

    def _update(self) -> None:
        """Bring the method up to date. It waits until it is needed, so that a batch is told in one step."""
        if self._updated_at == len(self._ledger):
            return
        self._runs = runs = self._ledger.runs(self._context.on_crash, self._context.device)
        if len(runs) < self._design_size or _count_distinct(runs) < _FEWEST_RUNS:
            self._updated_at = len(runs)
            return
        with torch.no_grad():
            self._latest = latest = self._learner.update(runs, self._generator(_Draw.UPDATE, len(runs)))
        self._updated_at = len(runs)
        self._history.append(Step(self.n_calls, latest.pf, latest.interval, dict(latest.diagnostics)))
        answers = [callback(self) for callback in self._callbacks]
        self._stopped = self._stopped or any(answer is True for answer in answers)

    def _choose(self, q: int, pending: Tensor, generator: Generator) -> Tensor:
        """The method's points, or the initial design's, made up to `q` with space-filling ones."""
        taken = torch.cat([self._runs.visited, pending])
        if self._latest is None:
            design = self._learner.design(self._design_size, self._generator(_Draw.DESIGN))
            chosen = farthest_points(self._new_among(design, taken), taken, q)
        else:
            chosen = pending[:0]
            while len(chosen) < q:
                proposed = self._learner.propose(q - len(chosen), torch.cat([pending, chosen]), generator)
                proposed = self._new_among(proposed, torch.cat([taken, chosen]))
                if not len(proposed):
                    break
                chosen = torch.cat([chosen, proposed])
        if len(chosen) < q:
            spare = self._learner.design(q + 50, generator)
            chosen = torch.cat([chosen, farthest_points(spare, torch.cat([taken, chosen]), q - len(chosen))])
        return chosen

    def _new_among(self, U: Tensor, taken: Tensor) -> Tensor:
        """The points that do not repeat a taken one, once rounded as the simulator would get them."""
        if not len(taken) or not len(U):
            return U
        inputs = self.problem.inputs
        rounded = finite_standard(inputs, inputs.from_standard(U))
        return U[torch.cdist(rounded, taken, p=math.inf).amin(-1) > _SAME_POINT]

    def _generator(self, *keys: int) -> Generator:
        return make_generator(self.seed, *keys, device=self._context.device)


def _count_distinct(runs: Runs) -> int:
    return len(runs.U.unique(dim=0)) if len(runs.U) else 0


def _checked_callbacks(callbacks: Iterable[Callback]) -> tuple[Callback, ...]:
    if isinstance(callbacks, Iterable):
        callbacks = tuple(callbacks)
        if all(map(callable, callbacks)):
            return callbacks
    raise TypeError(f"callbacks must be a list of functions that take the study, got {callbacks!r}.")
