import runpy
from pathlib import Path

import pytest

pytestmark = [pytest.mark.manual, pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")]

TUTORIALS = sorted((Path(__file__).parents[2] / "tutorials").glob("*.py"))


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_checks_its_answer(path, monkeypatch):
    assert "\nassert " in path.read_text(encoding="utf-8")
    monkeypatch.setenv("SMOKE_TEST", "1")
    runpy.run_path(str(path), run_name="__main__")
