"""The ask-and-tell loop."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Self

import torch
from torch import Generator, Tensor

from activerel import __version__, _limits
from activerel._checks import check_between, check_choice, check_count, check_seed
from activerel._tensors import CPU, Device, fresh_seed, make_generator, no_autograd, resolve_device
from activerel.data import Context, Dataset
from activerel.inputs.standard import finite_standard
from activerel.methods import as_method
from activerel.methods.base import Method
from activerel.problem import Problem
from activerel.sampling.designs import farthest_points
from activerel.simulators.job import SimulatorError
from activerel.stopping.base import Assessment
from activerel.storage.journal import Journal, StudyError
from activerel.storage.state import FORMAT, Run
from activerel.study.crashes import due_repeats
from activerel.study.initial_design import owed_points
from activerel.study.persistence import describe_method, describe_problem, differences, fingerprint
from activerel.study.planner import made_up_to, new_among, proposals
from activerel.study.result import Result, Status, Step
from activerel.study.runs import RunStore
from activerel.study.status import crash_warnings, judge

Callback = Callable[["Study"], Any]
ON_CRASH = ("unknown", "fail", "safe", "raise")

_FEWEST_RUNS = 3


class Draw(IntEnum):
    """Each use of randomness has a stream of its own, so that looking at a study never changes its course."""

    DESIGN, UPDATE, PROPOSE, CONCLUDE, CONTROL, COVER = range(6)


class Study:
    """A reliability study that you drive: `ask` for points, run them anywhere, and `tell` the outputs.

    The arguments are those of `estimate`, less the ones for running a simulator and showing progress.
    Points may be told in any order, late, or without being asked for.
    With a `directory`, the study holds its lock until it is closed, dropped, or left by a `with` block.
    """

    _writes = True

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
        directory: str | os.PathLike[str] | None = None,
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
        _limits.check_limit("budget", budget, _limits.RUNS)
        _limits.check_limit("The number of inputs", problem.inputs.dim, _limits.INPUTS)
        self.problem, self.method, self.budget, self.q = problem, as_method(method), int(budget), int(q)
        self._callbacks, self._stopped = _checked_callbacks(callbacks), False
        self._context = Context(problem, float(rtol), on_crash, resolve_device(device))
        self._design_size = self.method.design_size(problem.inputs.dim)

        self._store = RunStore(problem, _matching_journal(directory, problem, seed))
        self._state = self._store.state
        self.seed: int = self._state.header.get("seed", fresh_seed() if seed is None else int(seed))
        self._start_learner()
        new_data = [] if data is None else self._store.new_data(data)
        self._check_start(new_data)
        if self._writes:
            self._begin(new_data)

    def _check_start(self, new_data: list[Run]) -> None:
        missing = self._design_size - (len(self._state) - self.n_calls + len(new_data))
        # A stored study must open even if this release would have begun it with a larger design.
        stored = self._state.options
        if stored and self.method.name == "correction" != stored["method"]["name"]:
            raise StudyError("This directory holds the study itself. Give its correction a new directory.")
        was_accepted = (
            stored.get("method") == describe_method(self.method) and self.budget >= stored["budget"]
        )
        if self.budget < missing and not was_accepted:
            raise ValueError(
                f"budget={self.budget} is below the {missing} runs of the initial design "
                f"that {self.method.name!r} needs here. Raise it, to several times that if you can."
            )
        if self._context.on_crash == "raise" and any(run.crashed for run in new_data):
            raise ValueError("data holds NaN, a crashed run, but on_crash='raise'. Say what a crash means.")

    def _begin(self, new_data: list[Run]) -> None:
        store, state = self._store, self._state
        if store.journal is not None:
            store.journal.open()
        if not state.header:
            header = {"type": "study", "format": FORMAT, "release": __version__, "seed": self.seed}
            store.write(header | {"problem": describe_problem(self.problem)})
        options = {
            "method": describe_method(self.method),
            "budget": self.budget,
            "rtol": self._context.rtol,
            "q": self.q,
            "on_crash": self._context.on_crash,
            "simulator": fingerprint(self.problem) or state.options.get("simulator"),
        }
        if options != state.options:
            store.write({"type": "options"} | options)
        store.add(new_data)

    def close(self) -> None:
        """Give up the directory. Everything is saved already, and `result` still works."""
        if self._store.journal is not None:
            self._store.journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def n_calls(self) -> int:
        """The runs told so far."""
        return self._state.n_calls

    @property
    def pending(self) -> Tensor:
        """The `p x d` points that were asked for and not yet told."""
        return self._store.pending

    @property
    def history(self) -> tuple[Step, ...]:
        self._update()
        return tuple(Step(s["calls"], s["pf"], s["interval"], s["diagnostics"]) for s in self._state.steps)

    @property
    def done(self) -> bool:
        """Whether the method is satisfied, the budget is spent, or a callback asked to stop."""
        return self._has_ended() or self._stopped

    def ask(self, q: int | None = None) -> Tensor:
        """`q x d` physical points to run next; fewer if the pending ones leave too little budget.

        Points that were pending when the study was last stopped come first.
        """
        q = self.q if q is None else q
        check_count("q", q)
        ids = self._reclaim(q)
        ids += self._ask_new(q - len(ids))
        return self._store.points([self._state.pending[id] for id in ids])

    def tell(self, X: Any, Y: Any, *, cause: str | Sequence[str | None] | None = None) -> None:
        """Record the outputs `Y` of runs at the physical points `X`. NaN marks a run that crashed.

        `cause` says why: one text for all the crashes in `Y`, or one for each row.
        """
        X, Y = self._store.checked(X, Y)
        causes = [cause] * len(X) if cause is None or isinstance(cause, str) else cause
        if not isinstance(causes, Sequence) or len(causes) != len(X):
            raise ValueError(f"cause must be one text, or a list with one for each of the {len(X)} rows.")
        rows = zip(self._store.identify(X), X.tolist(), Y.tolist(), causes, strict=True)
        runs = [Run(id, tuple(x), tuple(y), str(why) if why else None) for id, x, y, why in rows]
        self._store.add(runs)
        crashed = [run for run in runs if run.crashed]
        if crashed and self._context.on_crash == "raise":
            self._retry([run.id for run in crashed])
            point = dict(zip(self.problem.inputs.names, crashed[0].x, strict=True))
            raise SimulatorError(
                f"The run at {point} crashed ({crashed[0].as_entry()['cause']}), and on_crash='raise'. "
                "It stays pending; the other runs were recorded."
            )

    def retry_crashes(self) -> None:
        """Make the crashed runs pending again, once the simulator has been repaired."""
        self._retry([run.id for run in self._state.runs if run.crashed])

    @no_autograd()
    def result(self) -> Result:
        """The answer from the runs so far. Asking for it, at any time, does not change the study's course."""
        ended, runs, learner = self._has_ended(), self._runs, self._learner
        if self._latest is None:
            status = Status.LIMITED_BY_CRASHES if len(runs.crashed) else Status.BUDGET_EXHAUSTED
            warning = "Too few distinct runs have given an output for there to be an estimate."
            answer = Assessment(math.nan, (0.0, 1.0), warnings=(warning,))
            return self._as_result(answer, status if ended else Status.RUNNING)
        generator = self._generator(Draw.CONCLUDE, len(self._state))
        answer = learner.conclude(runs, self._latest, generator)
        answer = replace(
            answer,
            done=answer.done and not len(self._owed()),
            trusted=answer.trusted and learner.surrogate.trusted,
            warnings=answer.warnings + learner.surrogate.warnings,
        )
        if self._awaits_repeats():
            answer = replace(answer, done=False)
        lower = learner.surrogate.if_crashes_are_safe
        if_safe = None if lower is None else learner.integrate(lower, runs, generator)
        return self._as_result(*judge(answer, runs, self._context.rtol, ended, if_safe))

    def _as_result(self, answer: Assessment, status: Status) -> Result:
        surrogate = None if self._latest is None else self._learner.surrogate
        runs, on_crash = self._state.runs, self._context.on_crash
        X, Y = self._store.table(runs)
        crashes = {row: run.as_entry()["cause"] for row, run in enumerate(runs) if run.crashed}
        n_open = self._store.count_open_crashes()
        result = Result(
            pf=float(answer.pf),
            interval=(float(answer.interval[0]), float(answer.interval[1])),
            status=status,
            warnings=answer.warnings
            + crash_warnings(crashes, len(runs), n_open, len(self._runs.crashed), on_crash),
            n_calls=self.n_calls,
            X=X,
            Y=Y[:, 0] if self.problem.system is None else Y,
            history=self.history,
            problem=self.problem,
            method=self.method.name,
            seed=self.seed,
            on_crash=on_crash,
            crashes=crashes,
            _surrogate=surrogate,
            _runs=self._runs,
        )
        if status is not Status.RUNNING and self._state.result is None:
            figures = {"pf": result.pf, "interval": result.interval, "warnings": result.warnings}
            self._store.note({"type": "result", "status": status.value} | figures)
        return result

    def _has_ended(self) -> bool:
        self._update()
        is_satisfied = self._latest is not None and self._latest.done and not len(self._owed())
        return self.n_calls >= self.budget or (is_satisfied and not self._awaits_repeats())

    def _awaits_repeats(self) -> bool:
        """Whether a crash is kept from the method until it has been run again."""
        return self._store.count_open_crashes() > len(self._runs.crashed)

    def _owed(self) -> Tensor:
        if not self._learner.needs_coverage:
            return self._runs.U[:0]
        inputs = self.problem.inputs
        pending = finite_standard(inputs, self.pending.to(self._context.device))
        owed = owed_points(self._design, self._runs, pending, self._generator(Draw.COVER))
        return new_among(owed, torch.cat([self._runs.visited, pending]), inputs)

    def _start_learner(self) -> None:
        self._learner = self.method.start(self._context)
        self._latest: Assessment | None = None
        self._runs = self._store.runs(0, self._context.on_crash, self._context.device)
        self._learnt = 0

    def _retry(self, ids: list[int]) -> None:
        if ids:
            self._store.retry(ids)
            self._start_learner()

    def _update(self) -> None:
        """Bring the method up to date. It waits until it is needed, so that a batch is told in one step.

        A resumed study first repeats its earlier updates, which rebuilds the method's state.
        """
        for count in [*self._state.updates, len(self._state)]:
            if count > self._learnt:
                self._learn(count)
        if self._latest is None or self._state.is_assessed:
            return
        latest, counts = self._latest, {"runs": self._learnt, "calls": self.n_calls}
        diagnostics = {key: v if type(v) is int else float(v) for key, v in latest.diagnostics.items()}
        figures = {"pf": float(latest.pf), "interval": [float(end) for end in latest.interval]}
        self._store.note({"type": "update", **counts, **figures, "diagnostics": diagnostics})
        answers = [callback(self) for callback in self._callbacks]
        self._stopped = self._stopped or any(answer is True for answer in answers)

    @no_autograd()
    def _learn(self, count: int) -> None:
        runs = self._store.runs(count, self._context.on_crash, self._context.device)
        if count >= self._design_size and _count_distinct(runs) >= _FEWEST_RUNS:
            try:
                self._latest = self._learner.update(runs, self._generator(Draw.UPDATE, count))
            except BaseException:
                self._start_learner()  # its state is half changed
                raise
        self._runs, self._learnt = runs, count

    @cached_property
    def _design(self) -> Tensor:
        return self._learner.design(self._design_size, self._generator(Draw.DESIGN))

    @property
    def _spare_budget(self) -> int:
        return self.budget - self.n_calls - len(self._state.pending)

    def _reclaim(self, q: int) -> list[int]:
        """The ids of up to `q` pending points that nobody is running."""
        unclaimed = self._store.unclaimed
        q = max(min(q, self._spare_budget + len(unclaimed)), 0)
        self._store.unclaimed = unclaimed[q:]
        return unclaimed[:q]

    @no_autograd()
    def _ask_new(self, q: int) -> list[int]:
        """The ids of up to `q` new pending points."""
        q = min(q, self._spare_budget)
        if q <= 0:
            return []
        self._update()
        inputs, learner, device = self.problem.inputs, self._learner, self._context.device
        X, Y = self._store.table(self._state.runs)
        visited, pending = (finite_standard(inputs, part.to(device)) for part in (X, self.pending))
        taken = torch.cat([visited, pending])
        generator = self._generator(Draw.PROPOSE, len(visited), len(pending))
        if self._latest is None:
            U = farthest_points(new_among(self._design, taken, inputs), taken, q)
        else:
            U = due_repeats(visited, Y.isnan().any(-1).to(device), pending, self._design_size, generator)[:q]
            U = torch.cat([U, farthest_points(self._owed(), taken, q - len(U))])
            U = torch.cat([U, proposals(learner, q - len(U), visited, torch.cat([pending, U]), generator)])
        return self._store.expect(inputs.from_standard(made_up_to(q, U, learner, taken, generator)).to(CPU))

    def _generator(self, *keys: int) -> Generator:
        return make_generator(self.seed, *keys, device=self._context.device)


def _matching_journal(directory: Any, problem: Problem, seed: int | None) -> Journal | None:
    if directory is None:
        return None
    if not isinstance(directory, str | os.PathLike) or directory == "":
        raise TypeError(f"directory must be the path of a folder, got {directory!r}.")
    journal = Journal(directory)
    if journal.state.header and (changes := differences(journal.state, problem, seed)):
        raise StudyError(
            f"{journal.directory} holds another study. {' '.join(changes[:10])} Undo the change, or use a "
            "new directory; runs that still hold can be passed to it as data."
        )
    return journal


def _count_distinct(runs: Dataset) -> int:
    return len(runs.U.unique(dim=0)) if len(runs.U) else 0


def _checked_callbacks(callbacks: Iterable[Callback]) -> tuple[Callback, ...]:
    if isinstance(callbacks, Iterable):
        callbacks = tuple(callbacks)
        if all(map(callable, callbacks)):
            return callbacks
    raise TypeError(f"callbacks must be a list of functions that take the study, got {callbacks!r}.")
