import json
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import activerel as ar
from activerel.cli.app import app

ROOT = Path(__file__).parents[2]
NOISY_MODEL = """
import os
print("loading")

def margin(x):
    print("from Python")
    os.write(1, b"from a solver")
    return 2 - x

def broken(x):
    return {}["stress"]
"""
CONFIG = """
inputs: {x: {distribution: Normal, mean: 0, std: 1}}
limit_state: noisy_model.py:margin
call: pointwise
seed: 0
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "noisy_model.py").write_text(NOISY_MODEL)

    def write(text):
        (tmp_path / "config.yaml").write_text(text)
        return str(tmp_path / "config.yaml")

    return write


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)


def test_help_does_not_load_torch():
    process = python("-X", "importtime", "-m", "activerel", "--help")
    assert (process.returncode, "run" in process.stdout) == (0, True)
    assert "typer" in process.stderr
    assert "torch" not in process.stderr


def test_version():
    assert CliRunner().invoke(app, ["--version"]).output == f"activerel {ar.__version__}\n"


def test_a_missing_file(tmp_path):
    outcome = CliRunner().invoke(app, ["run", str(tmp_path / "absent.yaml")])
    assert (outcome.exit_code, "absent.yaml: cannot be read" in outcome.output) == (2, True)


class TestRun:
    def test_json_is_alone_on_stdout(self, config):
        process = python("-m", "activerel", "run", config(CONFIG), "--json")
        assert process.returncode == 0, process.stderr
        assert json.loads(process.stdout)["pf"] == pytest.approx(0.02275, rel=0.15)
        assert all(text in process.stderr for text in ("loading", "from Python", "from a solver"))

    def test_options_reach_the_library_and_the_seed_flag_wins(self, config):
        path = config("limit_state: rp24\nmethod: {name: ak-mcs}\nbudget: 14\nq: 2\nrtol: 0.3\nseed: 0")
        outcome = CliRunner().invoke(app, ["run", path, "--seed", "3"])
        expected = ar.estimate(ar.test_functions.get("rp24"), "ak-mcs", budget=14, q=2, rtol=0.3, seed=3)
        assert (outcome.exit_code, str(expected) in outcome.output) == (0, True)

    @pytest.mark.parametrize(
        ("text", "message"),
        [
            (CONFIG + "budget: 1", "budget"),
            (CONFIG + "device: gpu", "device='gpu'"),
            (CONFIG + "method: akmcs", "Did you mean 'ak-mcs'"),
            (CONFIG + "method: {name: bss, colour: 3}", "'bss' has no setting 'colour'"),
            (CONFIG.replace(":margin", ":broken"), "noisy_model.py, line 11: KeyError"),
        ],
    )
    def test_faults_exit_with_two_and_no_traceback(self, config, text, message):
        outcome = CliRunner().invoke(app, ["run", config(text)])
        assert (outcome.exit_code, message in outcome.output) == (2, True), outcome.output
        assert "Traceback" not in outcome.output


@pytest.mark.parametrize(
    ("program", "words"),
    [
        ("beside", "write ./beside"),
        ("./absent", "does not exist"),
        ("./beside", "activerel run"),
        ("echo", "activerel run"),
    ],
)
def test_init_says_whether_the_program_can_be_found(config, tmp_path, program, words):
    (tmp_path / "beside").touch(0o755)
    text = CONFIG.replace("limit_state: noisy_model.py:margin\ncall: pointwise", "directory: study")
    path = config(text + f"command: {{args: [{program}, '{{{{x}}}}']}}")
    output = CliRunner().invoke(app, ["init", path]).output
    assert words in output
    assert ("activerel run" in output) == (words == "activerel run")
