"""Sending pending points to the simulator, and saving each run the moment it ends."""

import logging
import math
import queue
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from functools import partial

from activerel._tensors import as_float64
from activerel.execution.executors import LocalPool, as_crash
from activerel.problem import Problem
from activerel.simulators.job import Job, Outcome
from activerel.simulators.process import interrupt_programs
from activerel.storage.state import Run

Save = Callable[[list[Run]], None]
"""Called with the runs as they end, from any thread."""


class Dispatcher:
    """Without an executor, runs take place in `wait`. With one, at most `capacity` are submitted at once."""

    def __init__(
        self, problem: Problem, save: Save, job: Job, executor: Executor | None, capacity: int
    ) -> None:
        self.problem, self.save, self.job = problem, save, job
        self.executor, self.capacity = executor, capacity
        self.errors: dict[int, BaseException | None] = {}
        """The runs that crashed here, by id, with what they raised."""
        self._queued: deque[tuple[int, tuple[float, ...]]] = deque()
        self._running: set[Future] = set()
        self._ended: queue.SimpleQueue[tuple[Future, BaseException | None]] = queue.SimpleQueue()
        self._in_batches = job.is_vectorised
        self._is_interrupted = False

    def __len__(self) -> int:
        """The points that are queued or running."""
        return len(self._queued) + len(self._running)

    def send(self, points: Mapping[int, tuple[float, ...]]) -> None:
        self._queued.extend(points.items())
        while self.executor is not None and self._queued and len(self._running) < self.capacity:
            id, x = self._queued.popleft()
            future = self.executor.submit(self.job, [x])
            self._running.add(future)
            # Saved from the executor's thread, since the study's own may be busy with the model.
            future.add_done_callback(partial(self._on_end, id, x))

    def wait(self) -> int:
        """Until at least one run has ended. Raises what is no crash: a wrong shape, a broken executor.

        Returns the number of calls wasted on a batch that raised, whose points are queued again.
        """
        if self.executor is None:
            return self._run_here()
        self.send({})
        fault = self._next_end()
        while fault is None and not self._ended.empty():
            fault = self._next_end()
        if fault is not None:
            raise fault
        return 0

    def withdraw(self) -> list[int]:
        """Empty the queue. Returns the ids that were in it."""
        ids = [id for id, _ in self._queued]
        self._queued.clear()
        return ids

    def _next_end(self) -> BaseException | None:
        while True:
            # In short spells, since a wait without end is deaf to Ctrl-C on Windows.
            with suppress(queue.Empty):
                future, fault = self._ended.get(timeout=1)
                self._running.discard(future)
                return fault

    def drain(self) -> None:
        """Start nothing more, but see the runs that are under way to their end."""
        self._queued.clear()
        # Dask's futures agree to be cancelled even while they run.
        if not type(self.executor).__module__.startswith("distributed"):
            for future in self._running:
                future.cancel()
        if out := sum(not future.done() for future in self._running):
            logging.getLogger("activerel").warning(
                "Stopping once %d runs that are under way have ended. Ctrl-C gives them up.", out
            )
        while self._running:
            self._next_end()  # the fault that stopped the study is the one to report

    def interrupt(self) -> None:
        """End what can be ended. The runs on a user's executor would go on anyway, so they are waited for."""
        self._is_interrupted = True
        interrupt_programs()
        if not isinstance(self.executor, LocalPool):
            self.drain()

    def abandon(self) -> None:
        self._is_interrupted = True
        for future in self._running:
            future.cancel()

    def _run_here(self) -> int:
        size = min(self.capacity if self._in_batches else 1, len(self._queued))
        batch = [self._queued.popleft() for _ in range(size)]
        ids, points = [id for id, _ in batch], [x for _, x in batch]
        outcome = self.job(points)
        if outcome.error is None or len(ids) == 1:
            self._save(ids, points, outcome)
            return 0
        # Nobody knows which point raised. The call was paid for, and must not be wasted twice.
        logging.getLogger("activerel").warning(
            "The limit state raised on %d points together (%s). From now on it gets one at a time; "
            "to keep batches, take all the rows of X at once, and return NaN for a point that crashes.",
            *(len(ids), outcome.cause),
        )
        self._in_batches = False
        self._queued.extendleft(reversed(batch))
        return len(batch)

    def _on_end(self, id: int, x: tuple[float, ...], future: Future) -> None:
        fault: BaseException | None = None
        try:
            outcome = self._outcome(future)
            if outcome.error is None or not self._is_interrupted:  # or Ctrl-C may be the cause
                self._save([id], [x], outcome)
        except BaseException as error:
            fault = error
        self._ended.put((future, fault))

    def _outcome(self, future: Future) -> Outcome:
        assert self.executor is not None
        try:
            return future.result()
        except (Exception, CancelledError) as error:
            if crash := as_crash(error, self.executor):
                return Outcome(error=crash)
            error.add_note("The executor could not do a run. That is no crash, so the point stays pending.")
            if isinstance(error, BrokenExecutor):
                error.add_note("If the simulator kills its process, use workers=N, which survives that.")
            raise

    def _save(self, ids: list[int], points: list[tuple[float, ...]], outcome: Outcome) -> None:
        if self.problem.system is None and _is_plain(outcome.outputs, len(ids)):
            # Until it is written, a kill loses the run. The full check would take most of that time.
            outputs = [[y] for y in outcome.outputs]
        elif outcome.error is not None or (len(ids) == 1 and _is_bare_nan(outcome.outputs)):
            outputs = [[math.nan]]
        else:
            outputs = self.problem.as_outputs(outcome.outputs, len(ids)).tolist()
        runs = [Run(id, x, tuple(y), outcome.cause) for id, x, y in zip(ids, points, outputs, strict=True)]
        self.save(runs)
        self.errors.update({run.id: outcome.error for run in runs if run.crashed})


def _is_plain(outputs: object, n: int) -> bool:
    return isinstance(outputs, list) and len(outputs) == n and all(isinstance(y, float) for y in outputs)


def _is_bare_nan(outputs: object) -> bool:
    """One NaN stands for a crash even where a system has several outputs."""
    try:
        return outputs is not None and bool(as_float64(outputs).isnan())
    except (RuntimeError, TypeError, ValueError):
        return False
