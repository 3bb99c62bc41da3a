"""Worker processes on this machine."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any

import loky
import psutil
from loky.process_executor import TerminatedWorkerError

from activerel.simulators.job import SimulatorError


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
