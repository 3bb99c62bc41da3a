import csv
import io
import json
import math
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from activerel import _limits
from activerel.cli.app import app
from activerel.cli.numbers import Evidence, read_number
from activerel.storage.journal import read_study

CONFIG = """
inputs:
  Länge: {distribution: LogNormal, mean: 3e3, cov: 0.1}
  on: {distribution: Normal, mean: 0, std: 1e-3}
directory: study
q: 3
seed: 0
"""
OUTPUTS = [1234.5, -0.001, 2.25]


def cli(*arguments, code=0):
    outcome = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == code, outcome.output
    return outcome.output


def rows_in(path):
    return list(csv.reader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


@pytest.fixture
def table(tmp_path, monkeypatch):
    """The asked points with their outputs filled in, in a fresh working directory."""
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text(CONFIG, encoding="utf-8")
    cli("ask", "c.yaml")
    header, *rows = rows_in("points.csv")
    assert header == ["id", "Länge", "on", "output"]
    return [header, *([id, float(a), float(b), y] for (id, a, b, _), y in zip(rows, OUTPUTS, strict=True))]


def text(rows, delimiter=",", number=repr, encoding="utf-8"):
    buffer = io.StringIO()
    cells = [[number(cell) if isinstance(cell, float) else cell for cell in row] for row in rows]
    csv.writer(buffer, delimiter=delimiter).writerows(cells)
    return buffer.getvalue().encode(encoding)


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def commas(value):
    return repr(value).replace(".", ",")


def edited(rows, row, column, value):
    return [
        [value if (r, c) == (row, column) else cell for c, cell in enumerate(cells)]
        for r, cells in enumerate(rows)
    ]


def tell(content, *options, code=0):
    Path("told.csv").write_bytes(content)
    return cli("tell", "c.yaml", "told.csv", *options, code=code)


FORMS = {
    "clean": text,
    "semicolons and decimal commas": lambda t: text(t, ";", commas),
    "quoted decimal commas": lambda t: text(t, ",", commas),
    "byte-order mark": lambda t: text(t, encoding="utf-8-sig"),
    "UTF-16 with tabs": lambda t: text(t, "\t", encoding="utf-16"),
    "UTF-16 with no mark": lambda t: text(t, encoding="utf-16-be"),
    "Windows code page": lambda t: text(t, ";", commas, "cp1252"),
    "DOS code page": lambda t: text(t, encoding="cp850"),
    "Mac line ends": lambda t: text(t).replace(b"\r\n", b"\r"),
    "xlsx": lambda t: workbook([["Notes"]], [["Runs of May"], [], *t]),
    "title": lambda t: b"sep=;\r\nRuns, second batch\r\n\r\n" + text(t, ";"),
    "empty rows": lambda t: text([t[0], [], t[1], [""] * 4, *t[2:], [""] * 4]),
    "reordered": lambda t: text([row[::-1] for row in [t[0], *t[:0:-1]]]),
    "other case": lambda t: text([[f" {cell.upper()} " for cell in t[0]], *t[1:]]),
    "extra columns": lambda t: text([["who", *t[0], "hours"], *(["a,\nb", *row, 3.5] for row in t[1:])]),
    "Fortran": lambda t: text(t, number=lambda value: f"{value:.8E}".replace("E", "D")),
    "spaces": lambda t: text(t, " ").replace(b" ", b"   "),
    "rounded inputs": lambda t: text([t[0], *([i, f"{a:.2E}", f"{b:.2f}", y] for i, a, b, y in t[1:])]),
    "thousands": lambda t: text(t, number=lambda value: f"{value:,.6f}"),
    "spaced thousands": lambda t: text(t, ";", lambda value: f"{value:,.3f}".translate({44: " ", 46: ","})),
    "units": lambda t: text([t[0], ["", "[mm]", "-", "N/m2"], *t[1:]]),
    "no inputs": lambda t: text([[row[0], row[3]] for row in t]),
    "no ids": lambda t: text([row[1:] for row in t], number=lambda value: f"{value:.8g}"),
    "a row twice": lambda t: text(t + t),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_saved_form_gives_the_clean_result_once(table, form):
    assert "Recorded 3 runs" in tell(FORMS[form](table))
    assert "Recorded 0 runs" in tell(FORMS[form](table))
    assert "Recorded 0 runs" in tell(text(table))
    state = read_study("study")
    assert [[f"run-{run.id}", *run.x, *run.y] for run in state.runs] == table[1:]
    assert (state.n_calls, state.pending) == (3, {})


FAULTS = {
    "row 4, column 'output': '1,234' could be 1.234 or 1234": lambda t: text(edited(t, 3, 3, "1,234"), ";"),
    "row 4, column 'output': '#DIV/0!' is not a number": lambda t: text(edited(t, 3, 3, "#DIV/0!")),
    "row 4, column 'output': 'failed' is not a number": lambda t: text(edited(t, 3, 3, "failed")),
    "row 4 has more cells": lambda t: text(t).replace(b",2.25", b",2,25"),
    "row 4: Länge is 1.5, but run-3 has": lambda t: text(edited(t, 3, 1, 1.5)),
    "row 4: this study never asked for run-9": lambda t: text(edited(t, 3, 0, "run-9")),
    "row 5 has the output 7.0, but row 2 has 1234.5": lambda t: text([*t, [*t[1][:3], 7.0]]),
    "row 5 has Länge = -5.0": lambda t: text([*t, ["", -5.0, 0.0, 1.0]]),
    "row 5 has no value for 'on'": lambda t: text([*t, ["", 5.0, "", 1.0]]),
    "row 2 may be run-1 with rounded inputs": lambda t: text([t[0][1:], [f"{t[1][1]:.1E}", "0.00", 1.0]]),
    "row 2: a quotation mark is not closed": lambda t: text(edited(t, 1, 3, "@")).replace(b"@", b'"1'),
    "no header with the columns 'on'": lambda t: text(edited([row[1:] for row in t], 0, 1, "off")),
    "row 5 looks like a total": lambda t: text([*t, ["Total", 9000.0, 0.001, 1236.7]]),
    "two columns for 'on'": lambda t: text([[*row, row[2]] for row in t]),
    "name it with --output": lambda t: text([[*t[0][:3], "stress", "hours"], *t[1:]]),
    "Choose one with --sheet": lambda t: workbook(t, t),
    "not a readable .xlsx": lambda t: workbook(t)[:900],
    "old or encrypted": lambda t: b"\xd0\xcf\x11\xe0",
    "more than the limit of 25,000 rows": lambda t: text(t) + b"1\n" * _limits.TABLE_ROWS,
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_and_nothing_is_imported(table, message):
    assert message in tell(FAULTS[message](table), code=2)
    assert len(read_study("study")) == 0


def test_a_table_too_large_is_refused_unread(table):
    with Path("big.csv").open("wb") as file:
        file.truncate(_limits.TABLE_BYTES + 1)
    with zipfile.ZipFile("big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write("big.csv")
    assert all("the limit of" in cli("tell", "c.yaml", name, code=2) for name in ("big.csv", "big.xlsx"))


def test_options_settle_what_is_ambiguous(table):
    rows = [[*table[0][:3], "stress", "hours"], [*table[1][:3], "1,234", 2.0]]
    tell(text(rows, ";"), "--output", "Stress", "--decimal", "comma")
    tell(workbook(table[:1] + table[2:], table), "--sheet", "Sheet1")
    assert [run.y[0] for run in read_study("study").runs] == [1.234, *OUTPUTS[1:]]


@given(st.floats(allow_nan=False), st.sampled_from([".", ","]))
def test_any_number_is_read_exactly_with_either_mark(value, mark):
    cell = repr(value).replace(".", mark)
    evidence = Evidence.of([cell, f"0{mark}5"])
    assert read_number(cell, evidence, evidence, None).value == value


def test_a_blank_stays_pending_and_a_crash_can_be_mended(table):
    assert "Still pending: 1" in tell(text(edited(edited(table, 1, 3, ""), 2, 3, "Crash: no mesh")))
    assert "1: no mesh" in cli("status", "study")
    cli("ask", "study", "-q", 2)
    assert [row[0] for row in rows_in("points.csv")] == ["id", "run-1", "run-4"]
    tell(text(table))
    assert [run.y[0] for run in read_study("study").runs] == OUTPUTS


def test_ask_never_overwrites_outputs_that_were_not_told(table):
    first = Path("points.csv").read_bytes()
    cli("ask", "c.yaml")
    assert Path("points.csv").read_bytes() == first
    Path("points.csv").write_bytes(text(table))
    assert "has not been told" in cli("ask", "c.yaml", code=2)
    cli("tell", "c.yaml")
    cli("ask", "c.yaml")
    assert rows_in("points.csv")[1][0] == "run-4"


def test_earlier_runs_cost_no_budget_and_travel_between_studies(table):
    earlier = text([["ID", "on", "Länge", "margin"], [1, 0.0, 3000.0, 5.0], [2, 0.001, 2900.0, "NaN"]])
    assert "2 not asked for" in tell(earlier)
    assert "2 already known" in tell(earlier)
    cli("status", "c.yaml", "--runs", "all.csv")
    cli("tell", "c.yaml", "all.csv", "--directory", "other")
    other = read_study("other")
    assert ([run.x for run in other.runs], other.n_calls) == ([(3000, 0), (2900, 0.001)], 0)
    assert math.isnan(other.runs[1].y[0])


def test_awkward_names_are_no_formulas_and_still_come_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["=1+1", "-x", "@a", "b;+c", "id", "Output", "E", "e", "Дл"]
    law = {"distribution": "Normal", "mean": 0, "std": 1}
    config = {"inputs": dict.fromkeys(names, law), "directory": "study", "system": "series"}
    Path("c.yaml").write_text(json.dumps(config))
    cli("ask", "c.yaml")
    header, row = rows_in("points.csv")
    assert not any(part[0] in "=+-@" for cell in header for part in cell.split(";"))
    tell(text([header, ["", *row[1:-2], 1.0, 2.0]], encoding="cp1251"))
    assert [(run.id, run.y) for run in read_study("study").runs] == [(1, (1, 2))]


def test_a_whole_study_by_hand_from_init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("init", "--seed", 0)
    assert "ready" in cli("init")
    assert "activerel ask" in cli("run", "study.yaml", code=2)
    while "has ended" not in cli("ask", "study.yaml"):
        header, *rows = rows_in("points.csv")
        Path("points.csv").write_bytes(
            text([header, *([i, R, S, float(R) - float(S)] for i, R, S, _ in rows)])
        )
        cli("tell", "study.yaml")
    shutil.move("runs/study", "moved")
    result = json.loads(cli("status", "moved", "--json"))
    assert (result["status"], result["pf"]) == ("converged", pytest.approx(7.156e-04, rel=0.1))
    command = [sys.executable, "-X", "importtime", "-m", "activerel", "status", tmp_path / "moved"]
    process = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (f"{result['pf']:.3e}" in process.stdout, "torch" in process.stderr) == (True, False)
