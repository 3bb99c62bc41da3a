"""Many numbers from one file: the columns of a table, or an array."""

import io
import json
import re
from collections.abc import Sequence
from typing import Any

from activerel.simulators.job import SimulatorError
from activerel.simulators.numbers import as_number, standard_spelling

Column = str | int
_NPY = b"\x93NUMPY"
_COMMENT = "#%!*"


def as_text(raw: bytes) -> str:
    return raw.decode(json.detect_encoding(raw), errors="replace").replace("\r\n", "\n")


def is_array(raw: bytes) -> bool:
    return raw.startswith(_NPY)


def read_array(raw: bytes) -> list[float]:
    """All the numbers of `read_rows`, row by row."""
    return [number for row in read_rows(raw) for number in row]


def read_rows(raw: bytes) -> list[list[float]]:
    """The rows of a NumPy `.npy` file, a JSON list or a table. Each entry of a flat list is a row."""
    if is_array(raw):
        import numpy as np

        array = np.load(io.BytesIO(raw), allow_pickle=False).astype(float, casting="same_kind")
        return [*map(_flat, np.atleast_1d(array).tolist())]
    if (text := as_text(raw)).lstrip().startswith("["):
        return [*map(_flat, json.loads(text))]
    return [[*map(as_number, row)] for row in _Table(text).rows]


def _flat(value: Any) -> list[float]:
    return (
        [number for part in value for number in _flat(part)]
        if isinstance(value, list)
        else [as_number(value)]
    )


def read_columns(text: str, columns: Sequence[Column]) -> list[float]:
    """One column after another. Each is given by its heading, or by its place counted from zero."""
    table = _Table(text)
    return [as_number(row[place]) for place in map(table.place, columns) for row in table.rows]


class _Table:
    """The lines that begin with a number. The others are titles, headings or remarks."""

    def __init__(self, text: str) -> None:
        lines = [line.strip(" \f") for line in text.splitlines() if line.strip()]
        is_row = [
            standard_spelling(re.split(r"[\s,;]", line.lstrip())[0].strip('"')) is not None for line in lines
        ]
        if not any(is_row):
            raise SimulatorError("no line begins with a number")
        body = [line for line, flag in zip(lines, is_row, strict=True) if flag]
        self._above = lines[: is_row.index(True)]
        self._delimiter = next((mark for mark in ";\t," if any(mark in line for line in body)), None)
        self.rows = [self._cells(line) for line in body]
        if uneven := next(
            (line for line, row in zip(body, self.rows, strict=True) if len(row) != len(self.rows[0])), None
        ):
            raise SimulatorError(
                f"the line {uneven!r:.80} does not have the {len(self.rows[0])} cells of the first"
            )
        # A row whose first cell is blank or spoilt must not be dropped in silence.
        first, last, width = len(self._above), len(is_row) - is_row[::-1].index(True), len(self.rows[0])
        for place in range(max(first - 1, 0), len(lines)):
            cells = self._cells(lines[place])
            is_alike = all(map(standard_spelling, cells[1:])) if width > 1 else first < place < last
            if is_alike and len(cells) == width and not is_row[place]:
                raise SimulatorError(
                    f"the line {lines[place]!r:.80} is like a row, but does not begin with a number"
                )

    def _cells(self, line: str) -> list[str]:
        return [cell.strip().strip('"') for cell in line.rstrip(self._delimiter).split(self._delimiter)]

    def place(self, column: Column) -> int:
        width = len(self.rows[0])
        if isinstance(column, int):
            if column >= width:
                raise SimulatorError(f"there is no column {column}: the {width} are counted from zero")
            return column
        for line in reversed(self._above):
            if column in (headings := self._cells(line.lstrip(_COMMENT + " "))):
                if len(headings) != width or headings.count(column) > 1:
                    raise SimulatorError(
                        f"the headings {line!r:.80} do not name each of the {width} columns once. Does a "
                        "decimal comma split the numbers? If not, give the column by its place"
                    )
                return headings.index(column)
        raise SimulatorError(
            f"no heading is {column!r}; the lines above the numbers end {self._above[-2:]!r:.200}"
        )
