"""The runs of a study: those that are finished, and those that were asked for and are still out."""

import math
import signal
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from activerel import _limits
from activerel._tensors import CPU, as_float64
from activerel.data import Dataset
from activerel.inputs.standard import finite_standard, without_correlation
from activerel.models.kriging.fit import LARGEST_VALUE
from activerel.problem import Problem
from activerel.storage.journal import Journal, StudyError
from activerel.storage.state import Record, Run, State
from activerel.study.crashes import believed, unexplained

# In standard deviations. A told point that went through float32 or a short format still finds its request.
_SAME_POINT = 1e-3


class RunStore:
    """Physical points and the user's own outputs. Every change goes to the journal, if any, first."""

    def __init__(self, problem: Problem, journal: Journal | None) -> None:
        self.problem, self.journal = problem, journal
        self.state = State() if journal is None else journal.state
        self.unclaimed = list(self.state.pending)
        """The pending points that nobody is known to be running. They are handed out first."""
        self._arrived: deque[Record] = deque()
        self._width = self.state.width
        self._lock = threading.RLock()

    def __len__(self) -> int:
        return len(self.state)

    def points(self, rows: Sequence[Sequence[float]]) -> Tensor:
        return as_float64(rows).reshape(len(rows), self.problem.inputs.dim)

    @property
    def pending(self) -> Tensor:
        return self.points(list(self.state.pending.values()))

    def table(self, runs: Sequence[Run]) -> tuple[Tensor, Tensor]:
        """`n x d` points and `n x m` outputs. Crashes say nothing of how many outputs a system has."""
        width = self.state.width or 1
        Y = [run.y if len(run.y) == width else (math.nan,) * width for run in runs]
        return self.points([run.x for run in runs]), as_float64(Y).reshape(len(runs), width)

    def runs(self, count: int, on_crash: str, device: torch.device) -> Dataset:
        """The first `count` runs in the methods' conventions."""
        X, Y = (part.to(device) for part in self.table(self.state.runs[:count]))
        U = finite_standard(self.problem.inputs, X)
        finished = ~Y.isnan().any(-1)
        margins = Y[finished]
        margin = margins[:, 0]
        if len(margins):
            margins = _with_finite_stand_ins(self.problem.margins(margins))
            margin = self.problem.system_margin(margins)
        crashed = believed(U[~finished], U[finished])
        failures = U[finished][margin <= 0]
        if on_crash != "safe":
            failures = torch.cat([failures, crashed])
        return Dataset(U[finished], X[finished], margins, margin, crashed, failures)

    def count_open_crashes(self) -> int:
        """The crashes at places where no run has given an output."""
        runs = self.state.runs
        if not any(run.crashed for run in runs):
            return 0
        X, Y = self.table(runs)
        U, crashed = finite_standard(self.problem.inputs, X), Y.isnan().any(-1)
        return len(unexplained(U[crashed], U[~crashed]))

    def checked(self, X: Any, Y: Any) -> tuple[Tensor, Tensor]:
        """The user's points and outputs as `n x d` and `n x m` tensors, or an error before any is kept."""
        inputs = self.problem.inputs
        X = as_float64(X, CPU).detach()
        if X.ndim == 1 and (inputs.dim == 1 or len(X) == inputs.dim):
            X = X.reshape(-1, inputs.dim)
        if X.ndim != 2 or X.shape[1] != inputs.dim:
            raise ValueError(
                f"X must have shape n x {inputs.dim}, one column an input; got {tuple(X.shape)}."
            )
        if not len(X):
            return X, X[:, :1]
        _limits.check_limit("The number of runs", len(self) + len(X), _limits.RUNS)
        if outside := self.first_impossible(X):
            raise ValueError(
                f"Row {outside[0]} of X has {outside[1]} Check the order of the columns and their units. "
                "Nothing was recorded."
            )
        return X, self.problem.as_outputs(Y, len(X))

    def first_impossible(self, X: Tensor) -> tuple[int, str] | None:
        """The first row with a value that its input cannot take, and the words for that."""
        inputs = self.problem.inputs
        outside = ~X.isfinite() | without_correlation(inputs).to_standard(X).isnan()
        if not outside.any():
            return None
        row, column = outside.nonzero()[0].tolist()
        name = inputs.names[column]
        return row, f"{name} = {float(X[row, column])!r}, which {inputs.marginals[name]!r} cannot take."

    def identify(self, X: Tensor) -> list[int]:
        """For each told point, the id under which it is pending, or a new one."""
        waiting, ids, new_id = list(self.state.pending), [], self.state.next_id
        pending = finite_standard(self.problem.inputs, self.pending)
        for point in finite_standard(self.problem.inputs, X):
            gaps = (pending - point).abs().amax(-1)
            if len(gaps) and gaps.min() <= _SAME_POINT:
                ids.append(waiting[nearest := int(gaps.argmin())])
                pending[nearest] = math.inf
            else:
                ids.append(new_id)
                new_id += 1
        return ids

    def new_data(self, data: Any) -> list[Run]:
        """The rows of `data` that the study does not hold yet, so that the same call can resume it."""
        if not isinstance(data, tuple | list) or len(data) != 2:
            raise TypeError("data must be a pair (X, Y) of points and their outputs.")
        X, Y = self.checked(*data)
        stored: dict[tuple[float, ...], list[Run]] = {}
        for run in self.state.runs:
            stored.setdefault(run.x, []).append(run)
        new: list[Run] = []
        for row, (x, y) in enumerate(zip(map(tuple, X.tolist()), map(tuple, Y.tolist()), strict=True)):
            run = Run(self.state.next_id + len(new), x, y, is_data=True)
            outputs = [old.y for old in stored.get(x, ()) if not old.crashed]
            if outputs and not run.crashed and y not in outputs:
                raise StudyError(
                    f"Row {row} of data has the output {list(y)}, but the study holds {list(outputs[0])} for "
                    "that point. If the simulator has changed, use a new directory."
                )
            is_known = x in stored or x in self.state.pending.values() if run.crashed else bool(outputs)
            if not is_known:
                new.append(run)
        return new

    def write(self, record: Record) -> None:
        with _uninterrupted():
            if self.journal is not None:
                with self._lock:
                    self.journal.append(record)
            self.state.apply(record)

    def note(self, record: Record) -> None:
        """Write a record that can be computed again. A closed study keeps it in memory alone."""
        if self.journal is None or self.journal.is_open:
            self.write(record)
        else:
            self.state.apply(record)

    def expect(self, X: Tensor) -> list[int]:
        points = [{"id": id, "x": x} for id, x in enumerate(X.tolist(), start=self.state.next_id)]
        self.write({"type": "ask", "points": points})
        return [point["id"] for point in points]

    def receive(self, runs: Sequence[Run]) -> None:
        """Save runs, all or none, from any thread. They count once the study's thread calls `absorb`."""
        with _uninterrupted(), self._lock:
            width = self._width
            for run in runs:
                if not all(map(math.isnan, run.y)):
                    if width not in (None, len(run.y)):
                        raise ValueError(f"Y has {len(run.y)} outputs a point, but earlier runs had {width}.")
                    width = len(run.y)
            record = {"type": "tell", "runs": [run.as_entry() for run in runs]}
            if self.journal is not None:
                self.journal.append(record)
            self._width = width
            self._arrived.append(record)

    def absorb(self) -> None:
        with _uninterrupted():
            while self._arrived:
                self.state.apply(self._arrived.popleft())
            self.unclaimed = [id for id in self.unclaimed if id in self.state.pending]

    def add(self, runs: Sequence[Run]) -> None:
        if runs:
            with _uninterrupted():
                self.receive(runs)
                self.absorb()

    def retry(self, ids: Sequence[int]) -> None:
        self.write({"type": "retry", "ids": list(ids)})
        self.unclaimed = sorted({*self.unclaimed, *ids})


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back, so that the journal and the memory never disagree."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


def _with_finite_stand_ins(margins: Tensor) -> Tensor:
    """An infinite or overflowing output still has a side.

    A safe one counts as the largest of its column, and a failed one as a jump. A column that never rises
    above the threshold must not sit on it either, or a model would give it even odds.
    """
    usable = margins.abs() < LARGEST_VALUE
    largest = margins.abs().where(usable, 0.0).amax(0)
    largest = largest.where(largest > 0, 1.0)
    margins = margins.where(usable, largest.where(margins > 0, -1e3 * largest))
    return margins.where((margins != 0) | (margins > 0).any(0), -largest)
