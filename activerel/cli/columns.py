"""Reading columns of numbers from a table: measurements, or the points of a field."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from activerel.cli.cells import read_sheet
from activerel.cli.errors import TableError
from activerel.cli.headings import Headings, check_once, check_unit, listed
from activerel.cli.table import LIKE_A_NUMBER, Body, cell_at

_MOST_COLUMNS = 1000
# As in "fc (MPa) age (d)": two headings that the wrong delimiter has left in one cell.
_TWO_UNITS = re.compile(r"[)\]].*[(\[]")
_NO_UNIT = re.compile(r"^[-+]?(nan|inf|infinity|n/?a)$|^#|\d[.,]\d|\s\d", re.IGNORECASE)


class _Measurements(Body):
    first_counts = True

    def _holds_units(self, cells: list[str]) -> bool:
        """A first value that is faulty must not pass for a unit."""
        return not any(LIKE_A_NUMBER.search(cell) or _NO_UNIT.search(cell) for cell in cells)


def read_columns(
    path: Path,
    names: Sequence[str],
    decimal: str | None = None,
    sheet_name: str | None = None,
    unit: str | None = None,
) -> list[list[float]]:
    """A row of numbers for each of the table's. One that is blank in all these columns is left out."""
    headings = Headings(names, ())

    def score(row: list[str]) -> float:
        cells = ["" if _TWO_UNITS.search(cell) else cell for cell in row[:_MOST_COLUMNS]]
        share = len(set(headings.meanings(cells)) & set(names)) / len(names)
        return share + 1e-6 * (sum(map(bool, row)) > 1) if share else 1e-9 * sum(map(bool, cells))

    # Under a lone heading, a comma or a space is part of the number.
    sheet = read_sheet(path, score, sheet_name, (";", ",", "\t", "|"))
    if not sheet.is_recognised and (spaced := read_sheet(path, score, sheet_name, " ")).is_recognised:
        sheet = spaced
    meanings = headings.meanings(sheet.header)
    if missing := [name for name in names if name not in meanings]:
        raise TableError(f"has no column {listed(missing)}. The nearest row is {listed(sheet.header)}.")
    check_once(names, meanings)
    columns = [meanings.index(name) for name in names]
    for column in columns if unit else ():
        check_unit(sheet.header[column], names, str(unit))
    body, rows = _Measurements(sheet, None, [], columns, decimal), []
    for number, cells in body.rows:
        if not any(cell_at(cells, column) for column in columns):
            continue
        body.check_row(number, cells)
        rows.append([body.number(number, cells, column).value for column in columns])
        if not all(map(math.isfinite, rows[-1])):
            raise TableError(f"row {number} has a value that is not finite. Remove it, or leave it blank.")
    return rows
