"""A place for the runs: the user's executor, a Dask cluster, or worker processes on this machine."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
import loky
import psutil
from loky.process_executor import TerminatedWorkerError

from activerel import _limits
from activerel._checks import check_count
from activerel.simulators.job import Job, SimulatorError


def batch_size(q: int, executor: Any, workers: int | None, asynchronous: bool) -> int:
    """How many points are out at a time, once the options are seen to fit together."""
    check_count("q", q)
    if not isinstance(asynchronous, bool):
        raise TypeError(f"asynchronous must be True or False, got {asynchronous!r}.")
    if workers is None:
        if asynchronous and executor is None:
            raise ValueError("asynchronous needs runs that go on side by side: give workers or an executor.")
        return q
    check_count("workers", workers)
    _limits.check_limit("workers", workers, _limits.WORKERS)
    if executor is not None:
        raise ValueError(
            "workers starts processes on this machine, so it cannot go with an executor or a scheduler. "
            "With those, q sets how many runs are out at a time."
        )
    if 1 < q < workers or (asynchronous and q > workers):
        raise ValueError(f"q={q} does not fit workers={workers}. Leave q out, and each worker gets a point.")
    return max(q, workers)


@contextmanager
def opened(executor: Any, workers: int | None, job: Job) -> Iterator[Executor | None]:
    """The executor to submit to. What is started here is ended here; the user's own is left running."""
    if workers is not None:
        _check_travels(job)
        with LocalPool() as pool:
            yield pool
    elif isinstance(executor, str):
        _check_travels(job)
        with _connect(executor) as client:
            yield client.get_executor(pure=False)
    elif hasattr(executor, "get_executor"):
        _check_travels(job)
        yield executor.get_executor(pure=False)
    elif executor is None or (hasattr(executor, "submit") and not isinstance(executor, type)):
        yield executor
    else:
        raise TypeError(
            "executor must be a concurrent.futures executor, a Dask client or the address of a Dask "
            f"scheduler; got {executor!r}. For a number of local processes, use workers."
        )


def _check_travels(job: Job) -> None:
    try:
        cloudpickle.dumps(job)
    except Exception as error:
        raise TypeError(
            f"The limit state cannot be sent to another process ({error}). Open files and connections inside "
            "the function, or use executor=ThreadPoolExecutor(...)."
        ) from error


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("A scheduler's address needs Dask: pip install 'activerel[dask]'.") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {address!r}: {error}") from None


class LocalPool(Executor):
    """One executor a process, so that a simulator that kills its process takes no other run with it.

    A task never waits: it gets an idle process or a new one. The caller limits how many are out.
    """

    def __init__(self) -> None:
        self._tasks: dict[loky.ProcessPoolExecutor, Future] = {}

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        for worker, task in list(self._tasks.items()):
            if task.done():
                try:
                    self._tasks[worker] = worker.submit(function, *args, **kwargs)
                    return self._tasks[worker]
                except loky.BrokenProcessPool:
                    worker.shutdown(wait=False)
                    del self._tasks[worker]
        worker = loky.ProcessPoolExecutor(1, initializer=_follow, initargs=(os.getpid(),))
        self._tasks[worker] = worker.submit(function, *args, **kwargs)
        return self._tasks[worker]

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End every process, and the programs that it started."""
        for worker, task in self._tasks.items():
            worker.shutdown(wait, kill_workers=not task.done())
        self._tasks = {}


def as_crash(error: BaseException, executor: Executor) -> SimulatorError | None:
    """The crash that an executor's error stands for; None if no single run is to blame."""
    if isinstance(executor, LocalPool) and isinstance(error, TerminatedWorkerError):
        codes = str(error).partition("exit codes of the workers are ")[2].partition("\n")[0].strip("{}")
        return SimulatorError(f"the worker process died {codes}".strip())
    if type(error).__name__ == "KilledWorker":  # Dask has already tried other workers
        return SimulatorError("every Dask worker that took this run died")
    return None


def _follow(parent: int) -> None:
    """Tie a worker to the study's process: out of reach of Ctrl-C, which would look like a crash."""
    if os.name == "posix":
        os.setsid()
    threading.Thread(target=_end_with, args=(psutil.Process(parent),), daemon=True).start()


def _end_with(parent: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            child.kill()
    os._exit(1)
