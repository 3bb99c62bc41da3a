"""A vector of outputs, or a gradient, from a solver's file."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from activerel.simulators import Command, SimulatorError
from activerel.simulators.outputs import OutputReader
from activerel.simulators.vectors import read_array

NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


def column(name, text):
    return OutputReader(None, None, None, name)(text.encode())


@given(
    st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=5),
    st.sampled_from([",", ";", "\t", "  ", ", "]),
)
def test_a_table_reads_back_by_heading_by_place_and_whole(rows, delimiter):
    lines = ["Run of today", f"# t{delimiter}u", *(f"{t!r}{delimiter}{u!r}" for t, u in rows), "done"]
    text, (times, values) = "\r\n".join(lines), map(list, zip(*rows, strict=True))
    assert column("u", text) == column(1, text) == values
    assert column(["u", 0], text) == values + times
    assert read_array(text.encode()) == np.ravel(rows).tolist()


def test_an_array_reads_row_by_row_from_npy_and_json():
    np.save(file := io.BytesIO(), np.asfortranarray([[1, 2], [3, 4]], dtype=np.float32))
    assert OutputReader(None, None, None)(file.getvalue()) == read_array(b"[[1, 2], [3, 4]]") == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("u", "t,u\n0,0,1,5\n0,1,2,5", "decimal comma"),
        ("u", "t;u\n0;1,5", "not a number"),
        ("u", "t u\n0 1\n1", "does not have the 2 cells"),
        ("u", "t,u\n0,1\n,2\n3,4", "does not begin with a number"),
        ("u", "t u\n0 1\n1 *****", "not a number"),
        (1, "t,u\nn/a,1\n3,4", "does not begin with a number"),
        (0, "1\n*****\n3", "does not begin with a number"),
        ("v", "t u\n0 1", "no heading is 'v'"),
        (2, "0 1", "no column 2"),
        (0, "diverged", "no line begins"),
    ],
)
def test_a_doubtful_table_is_an_error(name, text, message):
    with pytest.raises(SimulatorError, match=message):
        column(name, text)


@pytest.mark.parametrize(
    "options", [{"column": -1}, {"column": []}, {"column": 0, "pattern": "(.)"}, {"gradient_file": "../g"}]
)
def test_a_bad_rule_is_refused(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        Command(["solver"], **options)
