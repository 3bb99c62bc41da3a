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
# What Fortran, C libraries and spreadsheets write in place of a number.
_NO_NUMBER = re.compile(r"\*+|#[A-Z/0]+[!?]|#?n/?a|null|none|[-+]?nan\(.*\)|[-+]?1\.#\w+|", re.IGNORECASE)
_DECIMAL_COMMAS = re.compile(r"(\s*[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?(?!\S))+")


def as_text(raw: bytes) -> str:
    return raw.decode(json.detect_encoding(raw), errors="replace").replace("\r\n", "\n")


def is_array(raw: bytes) -> bool:
    return raw.startswith(_NPY)


def read_array(raw: bytes) -> list[float]:
    """All the numbers of `read_rows`, row by row."""
    return [number for row in read_rows(raw) for number in row]


def read_rows(raw: bytes, names: Sequence[str] = ()) -> list[list[float]]:
    """The rows of a NumPy `.npy` file, a JSON list or a table. Each entry of a flat list is a row.

    If a table's headings are these `names`, its columns are put in their order.
    """
    if is_array(raw):
        import numpy as np

        array = np.load(io.BytesIO(raw), allow_pickle=False).astype(float, casting="same_kind")
        return [*map(_flat, np.atleast_1d(array).tolist())]
    if (text := as_text(raw)).lstrip().startswith("["):
        return [*map(_flat, json.loads(text))]
    table = _Table(text)
    headings = next((cells for cells in table.headings if sorted(cells) == sorted(names)), None)
    places = [*map(table.place, names)] if headings else range(len(table.rows[0]))
    return [[as_number(row[place]) for place in places] for row in table.rows]


def _flat(value: Any) -> list[float]:
    return (
        [number for part in value for number in _flat(part)]
        if isinstance(value, list)
        else [as_number("nan" if value is None else value)]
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
        self.headings = [self._cells(line.lstrip(_COMMENT + " ")) for line in reversed(self._above)]
        """The cells of each line above the rows, the nearest first."""
        is_headed = any(len(cells) == len(self.rows[0]) for cells in self.headings)
        if self._delimiter == "," and not is_headed and all(map(_DECIMAL_COMMAS.fullmatch, body)):
            raise SimulatorError(
                f"the line {body[0]!r:.80} may have a decimal comma. Write a decimal point, or a heading for "
                "each column"
            )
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
            is_alike |= place <= last and bool(_NO_NUMBER.fullmatch(cells[0]))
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
        for line, headings in zip(reversed(self._above), self.headings, strict=True):
            if column in headings:
                if len(headings) != width or headings.count(column) > 1:
                    raise SimulatorError(
                        f"the headings {line!r:.80} do not name each of the {width} columns once. Does a "
                        "decimal comma split the numbers? If not, give the column by its place"
                    )
                return headings.index(column)
        raise SimulatorError(
            f"no heading is {column!r}; the lines above the numbers end {self._above[-2:]!r:.200}"
        )
