"""One SLURM job for each run, through submitit. A job outlives the study, which collects it on resuming."""

import logging
import os
import shlex
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import PIPE
from typing import Any

from activerel.simulators.checksums import fingerprint_of, of_text, parts_of
from activerel.simulators.job import Job, KilledError, Outcome, SimulatorError
from activerel.simulators.process import last_lines, was_killed

Rows = Sequence[Sequence[float]]

_JOB_ID, _OPTIONS, _STARTED, _EXIT_CODE = "job_id", "options", "started", "exit_code"
# In seconds. The queue is asked less often as jobs age. A shared file system may show a result late.
_TICK, _LONGEST_POLL, _FILE_DELAY = 0.2, 30.0, 60.0
_QUERY_TIMEOUT = 120.0
_MOST_SUBMISSIONS = 3
_FORGOTTEN = "no longer known to SLURM"
_CUT_OFF = ("CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL", _FORGOTTEN)
_LIMITS = {"TIMEOUT": "time", "DEADLINE": "deadline", "OUT_OF_MEMORY": "mem"}
_ENDED = ("COMPLETED", "FAILED", *_CUT_OFF, *_LIMITS)
_OTHER_OPTIONS = "Job %s was submitted earlier, with other options. To have it submitted anew: scancel %s"
_log = logging.getLogger("activerel")


class SlurmError(RuntimeError):
    """SLURM did not see a run through, for a reason that the user must mend. That is no crash."""


@dataclass
class _Run:
    job: Job
    rows: Rows
    folder: Path
    future: Future = field(default_factory=Future)
    id: str = ""
    submissions: int = 0
    submitted_at: float = field(default_factory=time.monotonic)
    state: str = "PENDING"
    state_since: float = 0.0


class SlurmExecutor(Executor):
    """Takes a study's `Job` and one point at a time.

    Args:
        folder: For the jobs' files, on a file system that the nodes share.
        options: The long options of `sbatch`, without the leading dashes. True stands for a flag.
        setup: Shell lines that each job runs first.
    """

    def __init__(self, folder: Path, options: Mapping[str, str | bool], setup: Sequence[str] = ()) -> None:
        try:
            import submitit
        except ImportError:
            raise SlurmError("this needs submitit: pip install 'activerel[slurm]'.") from None
        if missing := [name for name in ("sbatch", "squeue", "srun") if shutil.which(name) is None]:
            raise SlurmError(
                f"there is no {missing[0]} here. Start the study on a machine that submits jobs."
            )

        class Submitter(submitit.SlurmExecutor):
            def _num_tasks(self) -> int:
                """The simulator is started once, however many nodes the job has."""
                return 1

        self._submitter, self._job_class, self._folder = Submitter, submitit.SlurmJob, folder.resolve()
        given = {key.replace("-", "_"): value for key, value in options.items() if value is not False}
        # submitit would ask for one node, five minutes, and a signal near their end that stops most solvers.
        self._parameters: dict[str, Any] = dict.fromkeys(("time", "nodes", "wckey"))
        self._parameters |= {"use_srun": False, "stderr_to_stdout": True, "setup": list(setup)}
        self._parameters["additional_parameters"] = {"job_name": "activerel", "signal": "B:CONT@1"} | given
        self._runs: list[_Run] = []
        self._closing, self._is_silent = threading.Event(), False
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def submit(self, job: Job, rows: Rows) -> Future:  # type: ignore[override]
        """The job that an earlier process submitted for this point and simulator, or else a new one."""
        name = of_text(repr([rows, fingerprint_of(job.limit_state), parts_of(job.limit_state)]))
        run = _Run(job, rows, self._folder / name)
        if (run.folder / _JOB_ID).is_file():
            run.id = (run.folder / _JOB_ID).read_text()
        if not run.id:
            self._submit(run)
        elif (run.folder / _OPTIONS).read_text() != repr(self._parameters):
            _log.warning(_OTHER_OPTIONS, run.id, run.id)
        run.future.set_running_or_notify_cancel()
        self._runs.append(run)
        return run.future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Collect nothing more. The jobs are left as they are."""
        self._closing.set()
        self._watcher.join()
        runs, self._runs = self._runs, []
        if ids := " ".join(run.id for run in runs):
            _log.warning("SLURM jobs go on, and the same command collects them. To end them: scancel %s", ids)

    def _submit(self, run: _Run) -> None:
        executor = self._submitter(run.folder)
        keep_code = f"echo $? > {shlex.quote(str(run.folder / _EXIT_CODE))}"
        setup = [*self._parameters["setup"], f"trap {shlex.quote(keep_code)} EXIT"]
        executor.update_parameters(**self._parameters | {"setup": setup})
        for name in (_STARTED, _EXIT_CODE):
            (run.folder / name).unlink(missing_ok=True)
        try:
            run.id = executor.submit(_on_the_node, run.job, run.rows, run.folder / _STARTED).job_id
        except RuntimeError as error:
            raise SlurmError(f"sbatch refused the job; mend that first.\n{str(error).strip()}") from None
        (run.folder / _OPTIONS).write_text(repr(self._parameters))
        (run.folder / _JOB_ID).write_text(run.id)
        run.submissions, run.submitted_at, run.state = run.submissions + 1, time.monotonic(), "PENDING"

    def _watch(self) -> None:
        polled_at = 0.0
        while not self._closing.wait(_TICK):
            runs, now = self._runs.copy(), time.monotonic()
            if runs and now - polled_at >= min((now - max(r.submitted_at for r in runs)) / 10, _LONGEST_POLL):
                polled_at = now
                self._read_queue(runs)
            for run in runs:
                self._collect(run)

    def _collect(self, run: _Run) -> None:
        try:
            if (outcome := self._outcome(run)) is None:
                return
            if outcome.error is not None:
                (run.folder / _JOB_ID).unlink()  # the repeat of a crash must be a new job
        except Exception as error:
            with suppress(OSError):
                (run.folder / _JOB_ID).unlink()
            self._runs.remove(run)
            run.future.set_exception(error)
            return
        self._runs.remove(run)
        run.future.set_result(outcome)  # which saves the run
        if outcome.error is None:
            shutil.rmtree(run.folder, ignore_errors=True)

    def _listed_jobs(self) -> str:
        """The id and state of each of the user's jobs. submitit's sacct would need an accounting database."""
        command = ["squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%i %T"]
        # These would filter the list, and a job that is not on it counts as ended.
        env = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
        with subprocess.Popen(
            command, stdout=PIPE, stderr=PIPE, text=True, env=env, process_group=0
        ) as query:
            end = time.monotonic() + _QUERY_TIMEOUT
            while not self._closing.is_set() and time.monotonic() < end:
                with suppress(subprocess.TimeoutExpired):
                    listed, errors = query.communicate(timeout=_TICK)
                    if query.returncode:
                        raise OSError(errors.strip())
                    return listed
            query.kill()
        raise TimeoutError("squeue takes too long")

    def _read_queue(self, runs: list[_Run]) -> None:
        try:
            listed = self._listed_jobs()
        except OSError as error:
            if not self._is_silent and not self._closing.is_set():
                _log.warning("SLURM does not answer (%s). The study waits for it.", error)
            self._is_silent = True
            return
        states, self._is_silent = dict(line.partition(" ")[::2] for line in listed.splitlines()), False
        for run in runs:
            if (state := states.get(run.id, _FORGOTTEN)) != run.state:
                run.state, run.state_since = state, time.monotonic()

    def _outcome(self, run: _Run) -> Outcome | None:
        """None while the run is out. Raises if it cannot be finished."""
        job: Any = self._job_class(run.folder, run.id)
        outcome = job.result() if job.paths.result_pickle.exists() and self._has_started(run) else None
        if outcome is not None and (outcome.error is None or run.state in ("COMPLETED", _FORGOTTEN)):
            return outcome
        is_late = run.state in ("COMPLETED", _FORGOTTEN) and time.monotonic() < run.state_since + _FILE_DELAY
        if run.state not in _ENDED or is_late:
            return None
        words = f"job {run.id} is {run.state}"
        if run.state in _LIMITS:
            raise SlurmError(f"{words}. Raise {_LIMITS[run.state]!r}, and repeat the command.")
        if run.state in _CUT_OFF:
            if run.submissions >= _MOST_SUBMISSIONS:
                raise SlurmError(
                    f"{words}, and is the last of {run.submissions} that were cut off at one point."
                )
            _log.warning("SLURM %s. Its run is submitted again, since that is no crash.", words)
            self._submit(run)
            return None
        log = job.paths.stdout
        words += f". {log} ends:\n{last_lines(log)}" if log.is_file() else ", and left no log."
        if self._has_started(run):
            return outcome or Outcome(error=_death(run.folder / _EXIT_CODE, words))
        raise SlurmError(
            "a job ended before its run began. The nodes must share the study's directory, its files and "
            f"this Python. The {words}"
        )

    @staticmethod
    def _has_started(run: _Run) -> bool:
        return (run.folder / _STARTED).exists()


def _death(code_file: Path, words: str) -> SimulatorError:
    """Why a run's process ended. A shell that is itself killed leaves no code, or zero."""
    code = int(code_file.read_text().strip() or 0) if code_file.is_file() else 0
    if not code or was_killed(code):
        return KilledError(f"its process was killed: {words}")
    return SimulatorError(f"the simulator broke its process: {words}")


def _on_the_node(job: Job, rows: Rows, marker: Path) -> Any:
    # submitit ignores SIGTERM, and the solver's death by it would then be written down as the run's result.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    marker.touch()
    return job(rows)
