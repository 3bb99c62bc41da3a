"""What a solver prints is read rightly, or fails the run with the line at fault."""

import re
import sys

import pytest

import activerel as ar
from activerel.simulators import Command, SimulatorError
from activerel.simulators.outputs import OutputReader
from activerel.simulators.vectors import read_rows

MINUS = "\N{MINUS SIGN}"


def output(text, pattern=None, column=None, encoding="utf-8"):
    return OutputReader(pattern, None, None, column)(text.encode(encoding))


def test_the_row_that_governs_reaches_the_study_though_its_fields_touch(tmp_path):
    program = "print('t u'); [print('%12.6E%12.5E' % row) for row in [(0, 9), (1, {{a}} - 150), (2, 9)]]"
    solver = Command([sys.executable, "-S", "-c", program], column="u", workdir=tmp_path)
    problem = ar.Problem({"a": ar.Normal(mean=0, std=1)}, solver, system="series")
    assert problem.evaluate([[0.0]]).tolist() == [[9, -150, 9]]


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("t u\n0.000000E+00 1.00000E+02\n1.000000E+00-1.50000E+02", "u", [100, -150]),
        (f"u\n1.0\n{MINUS}2.5", "u", [1, -2.5]),
        (f"t u\n1.0 2.0\n{MINUS}3.0 {MINUS}4.0", 1, [2, -4]),
        ("t;u\n0;1,5\n1;1.250,5", "u", [1.5, 1250.5]),
        ("time stress\n0.0 250.5\n1.0 1,250.5", "stress", [250.5, 1250.5]),
        ("TIME (s)  STRESS (MPa)\n0 1.5", "stress", [1.5]),
        ("t;u;note\n0;1 250,5;", "u", [1250.5]),
        ("u\n1.0\n\x1b[31m-2.0\x1b[0m", "u", [1, -2]),
        ("Index   v\n-----\n0\t1.5\t\n1\t2.5\t\n\nIndex   v\n-----\n2\t3.5\t", "v", [1.5, 2.5, 3.5]),
        ("Node U1\n1 1.5\n2 2.5\n\nMaximum 2.5", "U1", [1.5, 2.5]),
        ("t,u\n2024-01-01 01:00:00,1.5", "u", [1.5]),
        ("t T\n0 300", "T", [300]),
        ("#t\tu\n0\t1.500", "u", [1.5]),
        ("| t | u |\n|---|---|\n| 0 | 2 |", "u", [2]),
        ("t u\n\n0 1\n\n1 2\n\n", "u", [1, 2]),
        ("t,u,state,clock\n0,1.5,ok,12:30:05", "u", [1.5]),
        (f"{'*' * 60}\n* Results\n{'*' * 60}\nt u\n0 1\n{'*' * 60}\nNone of them failed", "u", [1]),
        ("Page 1\nt u\n---\n0 1\n1 2\n\fPage 2\nt u\n---\n2 3", "u", [1, 2, 3]),
    ],
)
def test_a_table_is_read(text, column, expected):
    assert output(text, column=column) == expected


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("t u\n1.0 2.0\n2.0*******", "u", "'2.0*******' cannot be read whole"),
        ("t u\n1.0 2.0\n**********\n", 0, "too wide for its field"),
        ("t u\n1.0 2.0\n2.500100.250", 0, "'2.500100.250'"),
        ("t u\n1.0 2.0\n1.5-10012.5", 1, "'1.5-10012.5'"),
        ("t u\n1.0 2.0\n<0.1 3.0", 1, "'<0.1 3.0'"),
        ("t u\n1.0 2.0\n3 warnings were issued", 1, "'3 warnings were issued'"),
        ("Stress, MPa\n1,5\n2,5", "Stress", "decimal comma"),
        ("Stress,MPa\n1,5\n2,5", 0, "decimal comma"),
        ("time stress\n0.0 1,250.5", 1, "mark between thousands"),
        ("time stress\n0 1\n1 2\ntime sag\n2 5\n3 6", 1, "a second table seems to begin at the line '2 5'"),
        ("Step 1\nt u\n0 1\n1 2\nStep 2\nt u\n0 5\n1 6", "u", "a second table"),
        ("0 1\n1 2\n\n0 5\n1 6", 1, "a second table"),
        ("u\n1\n2\nv\n3", "u", "a second table"),
    ],
)
def test_a_table_is_refused_by_its_line(text, column, words):
    with pytest.raises(SimulatorError, match=re.escape(words)):
        output(text, column=column)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850", "mac_roman"])
def test_words_are_found_in_any_code_page(encoding):
    assert output("Zeit Länge\r\n0 1.5\r\n", column="Länge", encoding=encoding) == [1.5]
    assert output("Länge = 1.5\r\n", pattern=r"Länge = (\S+)$", encoding=encoding) == [1.5]


@pytest.mark.parametrize(
    "text",
    [
        "# dS dR\n-1.5 2",
        "dg/dS,dg/dR\n-1.5,2.0",
        "grad_S grad_R\n-1.5 2",
        "dg_dS dg_dR\n-1.5 2",
        '{"S": -1.5, "R": 2}',
    ],
)
def test_a_gradient_follows_headings_that_name_derivatives(text):
    assert read_rows(text.encode(), ["R", "S"]) == [[2, -1.5]]


def test_a_gradient_is_never_read_by_place_against_its_headings():
    assert read_rows(b"Gradient by R\ns [1/kN];r [1/kN]\n-1,5;2", ["R", "S"]) == [[2, -1.5]]
    with pytest.raises(SimulatorError, match="some of the inputs, but not 'R'"):
        read_rows(b"S,Resistance\n-1.0,2.0", ["R", "S"])


@pytest.mark.parametrize(
    ("pattern", "text", "words"),
    [
        (r"s =\s+(\S+)", "s =  9912.5\ns =-19912.5", "but not the later line 's =-19912.5'"),
        (r"s =\s+(\S+)", "s =  9912.5\ns =119912.5", "later line"),
        *(
            (r"s =\s*([-\d.]+)", f"s = 1.5\ns = {last}\nEnd", "later line")
            for last in ("*******", "NaN", "Infinity", "+Inf", "undefined", f"{MINUS}2.5", "")
        ),
        (r"mean [\d.]+ max ([\d.]+)", "mean 0.2 max 0.5\nmean nan max nan", "later line"),
        (r"mean \d+\.\d+ max (\S+)", "mean 0.2 max 0.5\nmean -1e+05 max 3e+07", "later line"),
        (r"Re = (\S+)", "Re = 1.500 e 6", "only part of a number"),
        (r"iteration\s+\d+: (\S+)", "iteration 99: 1.5\niteration **: 2.5", "later line"),
        (r"s = ([-+]?\d+\.\d+(?:E[-+]\d+)?)", "s = 1.2345-100", "only part of a number"),
        (r"s = ([\d.]+)", "s = 1,5", "only part of a number"),
        (r"([\d.]+) MPa", "1,250.5 MPa", "only part of a number"),
        (r"([\d.]+) MPa", f"{MINUS}250.5 MPa", "only part of a number"),
        (r"s = ([\d.]+)", "s = 1.#INF", "only part of a number"),
        (r"s = ([\d.]+)", "s = 12.5m", "only part of a number"),
        (r"^21 +\S+ +(\S+)", "21 1.0E+00-2.0E+00 3.0E+00", "fields touch"),
        (r"^21\s+\S+\s+(\S+)", "21 ************ 3.0\n22 1.0 2.0 3.0", "fields touch or overflow"),
    ],
)
def test_a_pattern_takes_no_other_number(pattern, text, words):
    with pytest.raises(SimulatorError, match=re.escape(words)):
        output(text, pattern)


@pytest.mark.parametrize(
    ("pattern", "text", "expected"),
    [
        (r"^ *21 +\S+ +(\S+)", " 21 1.0 2.0\n 22 3.0-4.0\n210 5.0 6.0\n 21 elements", [2]),
        (r"t = 1\.0 s = (\S+)", "t = 1.0 s = 2.0\nt = 2.0 s =-3.0", [2]),
        (r"stress\s+([\d.]+)", "stress 2.5\nstress analysis done\nstress info", [2.5]),
        (r"(?<=s = )([\d.]+)MPa", "s = 2.5MPa", [2.5]),
        (r"s = ([\d.]+)m", "s = 2.5m", [2.5]),
        (r"^(\d+),(\d+)$", "1,5", [1, 5]),
        (r"^.{8}(.{8})(.{8})$", "   1.500-123.4561234.500", [-123.456, 1234.5]),
        (r"(\d) (?(1)s|t)(?#label) (\S+)", "1 s 2", [1, 2]),
        (r"(?i)(?:max|peak) (?P<s>\S+)", "MAX 1\nPeak 2", [2]),
        ("(?x) s [ ] (\\S+)  # the (first) answer\n", "s 2", [2]),
    ],
)
def test_a_pattern_is_not_failed_by_other_lines(pattern, text, expected):
    assert output(text, pattern) == expected
