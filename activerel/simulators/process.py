"""Running a program so that it, and everything that it starts, can be ended."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

STDOUT, STDERR = "stdout.log", "stderr.log"
# For a launcher such as mpirun to end its own processes and return its licence.
_GRACE_SECONDS = 3.0
_running: set[subprocess.Popen] = set()


def run_program(
    args: Sequence[str], folder: Path, env: Mapping[str, str], timeout: float | None
) -> int | None:
    """The exit code, or None if time ran out. What the program prints goes to files in its folder."""
    with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
        process = subprocess.Popen(
            args,
            cwd=folder,
            env={**os.environ, "PWD": str(folder), **env},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )
    try:
        _running.add(process)
        code = process.wait(timeout)
        if process not in _running and code != 0:
            raise KeyboardInterrupt  # ended from another thread, which is no crash
        return code
    except subprocess.TimeoutExpired:
        return None
    finally:
        _running.discard(process)
        _end_group(process)


def interrupt_programs() -> None:
    """Pass Ctrl-C on to the programs that other threads are waiting for."""
    for process in list(_running):
        _running.discard(process)
        _end_group(process)


def _end_group(process: subprocess.Popen) -> None:
    if os.name != "posix":
        if process.poll() is None:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
        return
    try:
        with suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(_GRACE_SECONDS)
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
