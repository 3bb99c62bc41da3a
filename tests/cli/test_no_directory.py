"""A command whose config names no directory keeps its runs until it has given its answer."""

import json
import re
import shlex
import subprocess
import sys

import pytest
from scipy.stats import norm

from tests.cli.test_correct import activerel, answer

CONFIG = """
inputs: {x: {distribution: Normal, mean: 0, std: 1}, y: {distribution: Normal, mean: 0, std: 1}}
limit_state: model.py:margin
call: pointwise
on_crash: raise
seed: 0
"""
DESIGN = (
    CONFIG.replace("mean: 0", "mean: m", 1) + "design: {variables: {m: [-1, 1]}, cost: -m}\nmax_pf: 1e-2\n"
)
# The fourth call of all ends the command. Each call is logged.
MODEL = """
import os, pathlib, signal

def margin(x, y):
    log = pathlib.Path(__file__).with_name("calls.txt")
    with log.open("a") as file:
        print(x, y, file=file)
    if len(log.read_text().splitlines()) == 4:
        {}
    return 2 - x
"""


@pytest.fixture
def written(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(ending, config=CONFIG):
        (tmp_path / "model.py").write_text(MODEL.format(ending))
        (tmp_path / "my study.yaml").write_text(config)
        return tmp_path / "my study.yaml"

    return write


def advice(stderr):
    """The options that the last message says to add."""
    return shlex.split(re.findall("repeat the command with (.*)", stderr)[-1])


def calls(config):
    return config.with_name("calls.txt").read_text().splitlines()


@pytest.mark.parametrize(
    ("command", "text", "ending", "code"),
    [
        ("run", CONFIG, "raise KeyboardInterrupt", 130),
        ("run", CONFIG, "raise RuntimeError('no licence')", 2),
        ("form", CONFIG, "raise KeyboardInterrupt", 130),
        ("run", DESIGN + "budget: 12", "raise KeyboardInterrupt", 130),
    ],
    ids=["interrupted", "failed", "form", "design"],
)
def test_a_command_that_is_cut_short_says_how_to_go_on_from_its_runs(written, command, text, ending, code):
    config = written(ending, text)
    stderr = activerel(command, config, code=code).stderr
    assert len([*config.parent.rglob("journal.jsonl")]) == 1
    assert "The 3 finished runs are saved" in stderr
    assert "Repeat the same" not in stderr
    found = answer(command, config, *advice(stderr))
    assert len(calls(config)) == found["n_calls"] + 1


@pytest.mark.slow
def test_the_runs_outlive_a_kill(written):
    config = written("os.kill(os.getpid(), signal.SIGKILL)")
    command = [sys.executable, "-m", "activerel", "run", str(config)]
    killed = subprocess.run(command, capture_output=True, text=True)
    assert killed.returncode == -9
    assert "--directory" in killed.stderr
    found = answer("run", config, *advice(killed.stderr))
    assert found["pf"] == pytest.approx(norm.sf(2), rel=0.1)
    assert len(calls(config)) == found["n_calls"] + 1


def test_a_second_command_begins_anew_and_one_that_finishes_leaves_nothing(written, tmp_path):
    config = written("raise KeyboardInterrupt")
    activerel("run", config, code=130)
    before = set(tmp_path.iterdir())
    found = json.loads(activerel("run", config, "--json").stdout)
    assert len(calls(config)) == 4 + found["n_calls"]
    assert set(tmp_path.iterdir()) == before


def test_a_fault_before_any_run_leaves_nothing(written, tmp_path):
    activerel("run", written("pass", CONFIG + "budget: 1"), code=2)
    assert {path.name for path in tmp_path.iterdir()} == {"model.py", "my study.yaml"}
