"""Worker processes on this machine, which end with the study and take their solvers with them."""

import concurrent.futures
import os
import re
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import loky
import psutil
from loky.process_executor import TerminatedWorkerError

from activerel.simulators.job import KilledError, SimulatorError
from activerel.simulators.process import GRACE_SECONDS, was_killed

# A worker that is busy in compiled code cannot answer SIGTERM, and is killed after this long.
_WORKER_GRACE_SECONDS = GRACE_SECONDS + 1


@dataclass
class _Worker:
    executor: loky.ProcessPoolExecutor
    pid: Future
    task: Future


class LocalPool(Executor):
    """One executor a process, so that a simulator that kills its process takes no other run with it.

    A task never waits: it gets an idle process or a new one. The caller limits how many are out.
    """

    def __init__(self) -> None:
        self._workers: list[_Worker] = []

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        for worker in [worker for worker in self._workers if worker.task.done()]:
            try:
                worker.task = worker.executor.submit(function, *args, **kwargs)
                return worker.task
            except loky.BrokenProcessPool:
                worker.executor.shutdown(wait=False)
                self._workers.remove(worker)
        executor = loky.ProcessPoolExecutor(1, initializer=_follow, initargs=(os.getpid(),))
        pid, task = executor.submit(os.getpid), executor.submit(function, *args, **kwargs)
        self._workers.append(_Worker(executor, pid, task))
        return task

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End every process, and the programs that it started."""
        workers, self._workers = self._workers, []
        busy = [worker for worker in workers if worker.pid.done() and not worker.task.done()]
        try:
            if os.name == "posix":
                for worker in busy:
                    with suppress(ProcessLookupError, loky.BrokenProcessPool):
                        os.kill(worker.pid.result(), signal.SIGTERM)
                concurrent.futures.wait([worker.task for worker in busy], _WORKER_GRACE_SECONDS)
        finally:
            for worker in workers:
                worker.executor.shutdown(wait, kill_workers=not worker.task.done())


def death_of_worker(error: BaseException) -> SimulatorError | None:
    """What this error of a `LocalPool` means for the run; None if its process did not die."""
    if not isinstance(error, TerminatedWorkerError):
        return None
    # loky gives the exit code in its message alone, as in {SIGKILL(-9)}.
    found = re.search(r"exit codes of the workers are \{(\w+\((-?\d+)\))", str(error))
    if found is None:
        return KilledError("the worker process died")
    return (KilledError if was_killed(int(found[2])) else SimulatorError)(
        f"the worker process died {found[1]}"
    )


def _follow(parent: int) -> None:
    """Tie a worker to the study's process: out of reach of Ctrl-C, which would look like a crash."""
    if os.name == "posix":
        os.setsid()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, _on_termination)
    threading.Thread(target=_end_with, args=(psutil.Process(parent),), daemon=True).start()


def _on_termination(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not leave the solver behind
    children, deadline = psutil.Process().children(recursive=True), time.monotonic() + GRACE_SECONDS
    _send(signal.SIGTERM, children)
    while any(map(_is_alive, children)) and time.monotonic() < deadline:
        time.sleep(0.02)
    _send(signal.SIGKILL, children + psutil.Process().children(recursive=True))
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.raise_signal(signal.SIGTERM)


def _end_with(parent: psutil.Process) -> None:
    while _is_alive(parent):
        time.sleep(0.5)
    if os.name == "posix":
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
        time.sleep(_WORKER_GRACE_SECONDS)
    _send(getattr(signal, "SIGKILL", signal.SIGTERM), psutil.Process().children(recursive=True))
    os._exit(1)


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _send(number: int, processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
            process.send_signal(number)
