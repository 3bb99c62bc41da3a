"""The `slurm` key against a real SLURM of one node, which these tests start for themselves."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest

from activerel.storage.journal import read_study

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
CAN_START = all(map(shutil.which, PROGRAMS)) and os.getuid() == 0
pytestmark = [pytest.mark.manual, pytest.mark.skipif(not CAN_START, reason="needs SLURM, munge and root")]

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser=root
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=8
PartitionName=all Nodes={host} Default=YES
"""
# It notes each start, waits while a file says so, and reports SIGTERM as an error of its own.
SOLVER = """#!/bin/bash
trap 'exit 1' TERM
echo "$1 $SLURM_JOB_ID $SLURM_CPUS_PER_TASK $GREETING" >> "{folder}/starts"
while [ -e "{folder}/hold" ]; do sleep 0.1; done
awk "BEGIN {{ if ($1 < -2) exit 3; print 2 - ($1) }}"
"""
CONFIG = """
inputs: {x: {distribution: Normal, mean: 0, std: 1}}
method: {name: bss, initial_points: 3}
directory: study
seed: 0
budget: 3
q: 3
"""
COMMAND = "command: {args: [./solver.sh, '{{x}}'], pattern: '(\\S+)'}\n"


def wait_until(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.1)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@pytest.fixture(scope="module", autouse=True)
def cluster(tmp_path_factory):
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(
        CONFIGURATION.format(folder=folder, host=host, ports=[free_port(), free_port()])
    )
    (folder / "munge.key").write_bytes(os.urandom(128))
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        daemons = [subprocess.Popen(["munged", "-F", "--force", f"--socket={folder}/munge.socket", *files])]
        try:
            wait_until((folder / "munge.socket").exists)
            daemons += [subprocess.Popen([name, "-D"]) for name in ("slurmctld", "slurmd")]
            wait_until(lambda: output_of("sinfo", "--noheader", "--format=%T") == "idle")
            yield
            output_of("scancel", "--partition=all")
            wait_until(lambda: not output_of("squeue", "--noheader"))
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait()


class Case:
    def __init__(self, folder):
        self.folder, self.hold, self._processes = folder, folder / "hold", []
        folder.mkdir()
        (folder / "solver.sh").write_text(SOLVER.format(folder=folder))
        (folder / "solver.sh").chmod(0o755)
        (folder / "starts").touch()

    def start(self, slurm="{}", simulator=COMMAND):
        (self.folder / "study.yaml").write_text(f"{CONFIG}{simulator}slurm: {slurm}\n")
        command = [sys.executable, "-m", "activerel", "run", self.folder / "study.yaml", "--json"]
        self._processes.append(
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        )
        return self._processes[-1]

    def before_squeue(self, line, monkeypatch):
        (self.folder / "squeue").write_text(f'#!/bin/sh\n{line}\nexec {shutil.which("squeue")} "$@"')
        (self.folder / "squeue").chmod(0o755)
        monkeypatch.setenv("PATH", f"{self.folder}:{os.environ['PATH']}")

    def held(self, slurm="{}"):
        """A study whose three jobs are running."""
        self.hold.touch()
        process = self.start(slurm)
        wait_until(lambda: len(self.starts) == 3)
        return process

    @property
    def starts(self):
        return [line.split() for line in (self.folder / "starts").read_text().splitlines()]

    @property
    def state(self):
        return read_study(self.folder / "study")

    def assert_finishes(self, process):
        """With the right outputs, and a crash only where the solver has one."""
        output, errors = process.communicate(timeout=180)
        assert process.returncode == 0, errors
        result = json.loads(output)
        assert result["Y"] == [None if x < -2 else pytest.approx(2 - x, abs=1e-4) for (x,) in result["X"]]
        assert len(result["Y"]) == 3
        assert all("exit code 3" in crash["cause"] for crash in result["crashes"])
        return errors

    def close(self):
        self.hold.unlink(missing_ok=True)
        for process in self._processes:
            process.kill()
            process.communicate()


@pytest.fixture
def case(tmp_path):
    yield (case := Case(tmp_path / "a folder"))
    case.close()


def test_each_run_is_a_job_with_the_options_and_the_setup(case):
    case.assert_finishes(case.start("{cpus-per-task: 2, time: 1:30:00, setup: export GREETING=hello}"))
    assert [start[2:] for start in case.starts] == [["2", "hello"]] * 3
    assert len({start[1] for start in case.starts}) == 3
    scripts = [path.read_text() for path in (case.folder / "study" / "slurm").glob("*/*.sh")]
    assert {"--nodes" in script for script in scripts} == {False}
    assert "TimeLimit=01:30:00" in output_of("scontrol", "show", "job", case.starts[0][1])
    assert len([*(case.folder / "study" / "slurm").iterdir()]) == sum(r.crashed for r in case.state.runs) == 1


@pytest.mark.parametrize("kill", [signal.SIGKILL, signal.SIGTERM], ids=lambda kill: kill.name)
def test_jobs_outlive_the_study_and_are_collected(case, kill):
    process = case.held()
    process.send_signal(kill)
    assert ("scancel" in process.communicate(timeout=60)[1]) == (kill == signal.SIGTERM)
    case.hold.unlink()
    assert case.assert_finishes(case.start("{time: 9}")).count("with other options") == len(case.starts) == 3


def test_the_jobs_of_a_simulator_that_has_changed_are_not_collected(case):
    case.held().kill()
    case.hold.unlink()
    case.assert_finishes(case.start(simulator=COMMAND.replace("pattern", "env: {A: b}, pattern")))
    assert len(case.starts) == 6


def test_a_cancelled_job_is_no_crash_and_is_submitted_again(case):
    process = case.held()
    output_of("scancel", *(start[1] for start in case.starts))
    wait_until(lambda: len(case.starts) == 6)
    case.hold.unlink()
    assert case.assert_finishes(process).count("submitted again") == 3


def test_a_time_limit_is_no_crash_and_stops_the_study(case):
    process = case.held("{time: 10}")
    for start in case.starts:
        output_of("scontrol", "update", f"JobId={start[1]}", "EndTime=now+1")
    assert "is TIMEOUT. Raise 'time'" in process.communicate(timeout=180)[1]
    assert (process.returncode, len(case.state), len(case.state.pending)) == (2, 0, 3)
    case.hold.unlink()
    case.assert_finishes(case.start())


@pytest.mark.parametrize(
    ("slurm", "words"),
    [("{partition: none}", "nvalid partition"), ("{setup: 'echo no module; exit 1'}", "no module")],
)
def test_a_job_that_cannot_run_stops_the_study_with_the_reason(case, slurm, words):
    process = case.start(slurm)
    assert words in process.communicate(timeout=120)[1]
    assert (process.returncode, len(case.state), case.starts) == (2, 0, [])


MODEL = """
import os, pathlib, signal
def f(x):
    if x > -2 and not (mark := pathlib.Path(__file__).with_name(str(x))).exists():
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL if x > 2 else signal.SIGTERM)
    return os._exit(9) if x < -2 else 2 - x
"""


def test_a_function_that_breaks_its_process_has_crashed_but_not_one_that_is_killed(case):
    (case.folder / "model.py").write_text(MODEL)
    process = case.start(simulator="limit_state: model.py:f\ncall: pointwise\n")
    output, errors = process.communicate(timeout=120)
    (crash,) = json.loads(output)["crashes"]
    assert ("broke its process" in crash["cause"], errors.count("It is repeated")) == (True, 2)


def test_the_study_waits_while_the_queue_does_not_answer(case, monkeypatch):
    case.before_squeue(f'[ -e "{case.hold}" ] && echo no contact >&2 && exit 1', monkeypatch)
    process = case.held()
    time.sleep(1)
    case.hold.unlink()
    assert case.assert_finishes(process).count("does not answer (no contact)") == 1
    assert len(case.starts) == 3


def test_a_job_that_ends_while_the_study_is_being_stopped_is_not_lost(case, monkeypatch):
    case.before_squeue("sleep 3", monkeypatch)
    process = case.held()
    case.hold.unlink()
    wait_until(lambda: any((case.folder / "study").glob("slurm/*/*result.pkl")))
    process.terminate()
    process.communicate(timeout=60)
    case.assert_finishes(case.start())
    assert len(case.starts) == 3
