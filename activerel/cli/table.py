"""Reading a table of runs: what each row and cell says. See docs/by-hand.md."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from activerel.cli.cells import Sheet, read_sheet
from activerel.cli.errors import TableError
from activerel.cli.headings import Headings, check_once, check_unit, listed
from activerel.cli.numbers import Evidence, Written, read_number
from activerel.storage.state import State

_ID = re.compile(r"run[-_ ]?(\d{1,9})", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?totale?|sum|summe|somme|suma|gesamt|mean|average|mittelwert|moyenne")
_CRASH = re.compile(r"crash(?:ed)?\b[\s:,-]*(.*)", re.IGNORECASE | re.DOTALL)
LIKE_A_NUMBER = re.compile(r"^\W*\d(\S|\s(?=\d))*\d|^\W*\d\W*$")
_CONSTANT_ROUNDING = 5e-4
_IF_NO_OUTPUT = " Write 'crash' for a run that gave no output, or leave it blank for now."


@dataclass(frozen=True)
class Row:
    number: int
    id: int | None
    """Of the point that was asked for, if the row names one."""
    has_own_label: bool
    x: list[Written | None]
    y: list[Written] | None
    """None while an output is blank. NaN marks a crash."""
    cause: str | None
    is_partly_filled: bool


def run_id(label: str) -> int | None:
    """The number in a label such as `run-7`."""
    return int(match[1]) if (match := _ID.fullmatch(label)) else None


def read_table(
    path: Path,
    state: State,
    outputs: Sequence[str] = (),
    decimal: str | None = None,
    sheet_name: str | None = None,
) -> tuple[list[Row], list[str]]:
    """The rows, and the headings of the columns that were read as outputs."""
    names, labels = state.names, state.labels
    headings = Headings(names, outputs, labels.outputs, constants := state.constants)
    sheet = read_sheet(path, headings.score, sheet_name)
    meanings = headings.meanings(sheet.header)
    if not sheet.is_recognised:
        missing = listed([name for name in names if name not in (*meanings, *constants)] or ["output"])
        raise TableError(
            f"has no header with the columns {missing}. The nearest row is {listed(sheet.header)}."
        )
    check_once(meanings, meanings)
    y_columns = headings.output_columns(sheet, meanings)
    x_columns = [meanings.index(name) if name in meanings else None for name in names]
    id_column = meanings.index(headings.id) if headings.id in meanings else None
    labelled = [*zip(x_columns, state.layout.owners, strict=True)]
    if len(labels.outputs) in (0, len(y_columns)):
        labelled += [(column, labels.output(k)) for k, column in enumerate(y_columns)]
    for column, name in labelled:
        if column is not None and name in labels.units:
            check_unit(sheet.header[column], [*names, *labels.outputs], labels.units[name])
    reader = _RowReader(sheet, id_column, x_columns, y_columns, decimal)
    rows = [reader.read(*row) for row in reader.rows]
    for column, name in enumerate(names):
        for row in rows if name in constants else ():
            row.x[column] = _as_constant(row.x[column], constants[name])
    return rows, [sheet.header[k] for k in y_columns]


def _as_constant(written: Written | None, value: float) -> Written:
    """It may be left out or rounded."""
    if written is None or abs(written.value - value) <= min(
        written.unit / 2, _CONSTANT_ROUNDING * abs(value)
    ):
        return Written(value, 0.0, 0.0)
    return written


class Body:
    """The rows under a header, less remarks and units, and how the numbers in columns `x` and `y` read."""

    first_counts = False
    """Whether lone words in the first column are a value, if that is among `y`, and so no remark."""

    def __init__(
        self, sheet: Sheet, id: int | None, x: list[int | None], y: list[int], decimal: str | None
    ) -> None:
        self.sheet, self.id, self.x, self.y = sheet, id, x, y
        self.rows = [(number, cells) for number, cells in sheet.rows if not self._is_remark(cells)]
        if self.rows and self._holds_units(self.rows[0][1]):
            del self.rows[0]
        used = {k: [cell_at(cells, k) for _, cells in self.rows] for k in (*x, *y) if k is not None}
        self.columns = {k: Evidence.of(cells) for k, cells in used.items()}
        marks = frozenset().union(*(evidence.marks for evidence in self.columns.values()))
        # Where commas or spaces part the cells, the point is the decimal mark unless a cell shows otherwise.
        marks = marks or frozenset("." if sheet.delimiter in (",", " ") else "")
        self.table = Evidence(marks, any(evidence.has_groups for evidence in self.columns.values()))
        self.decimal = decimal

    def _is_remark(self, cells: list[str]) -> bool:
        """A repeated header, a comment, or a line of words on its own."""
        filled = [cell for cell in cells if cell]
        is_words = len(filled) == 1 and not re.match(r"(run[-_ ]?)?[-+.,]?\d", filled[0], re.IGNORECASE)
        is_words = is_words and not any(cell_at(cells, k) for k in self.y if k or self.first_counts)
        is_comment = cells[0].startswith("#") and not re.fullmatch(r"#+|#\d+|#[A-Z/0]+[!?]?", cells[0])
        return is_words or is_comment or filled == [cell for cell in self.sheet.header if cell]

    def _holds_units(self, cells: list[str]) -> bool:
        """Words where the numbers should be. A row with an id is a run, however odd."""
        is_words = all(
            k is not None and not LIKE_A_NUMBER.search(cell_at(cells, k)) for k in (*self.x, *self.y)
        )
        return is_words and not _ID.fullmatch(cell_at(cells, self.id))

    def check_row(self, number: int, cells: list[str]) -> None:
        header, delimiter = self.sheet.header, self.sheet.delimiter
        last = max(k for k, heading in enumerate(header) if heading)
        is_split = delimiter == "," and any(re.match(r"\d", cell) for cell in cells[last + 1 : last + 2])
        if is_split or (delimiter and any(cells[len(header) :])):
            raise TableError(
                f"row {number} has more cells than the header. Does a decimal comma split a number? "
                "Write a point, or give the extra column a heading."
            )
        is_summary = any(_SUMMARY.fullmatch(cell.casefold().rstrip(":")) for cell in cells)
        if is_summary and run_id(cell_at(cells, self.id)) is None:
            raise TableError(
                f"row {number} looks like a total or a mean. Remove it, or relabel it if it is not one."
            )

    def number(self, number: int, cells: list[str], column: int, advice: str = "") -> Written:
        try:
            return read_number(cell_at(cells, column), self.columns[column], self.table, self.decimal)
        except ValueError as error:
            advice = "" if "--decimal" in str(error) else advice
            raise TableError(f"row {number}, column {self.sheet.header[column]!r}: {error}{advice}") from None


class _RowReader(Body):
    def read(self, number: int, cells: list[str]) -> Row:
        self.check_row(number, cells)
        header, label = self.sheet.header, cell_at(cells, self.id)
        asked = run_id(label)
        x = [self.number(number, cells, k) if k is not None and cell_at(cells, k) else None for k in self.x]
        for column, value in zip(self.x, x, strict=True):
            if column is not None and value is not None and not math.isfinite(value.value):
                raise TableError(
                    f"row {number}, column {header[column]!r}: an input cannot be {cells[column]!r}. If the "
                    "run crashed, put its inputs back, and write 'crash' as its output."
                )
        crash = next(filter(None, (_CRASH.fullmatch(cell_at(cells, k)) for k in self.y)), None)
        y: list[Written] | None = [Written(math.nan, 0.0, 0.0)]
        if not crash:
            y = [self.number(number, cells, k, _IF_NO_OUTPUT) for k in self.y if cell_at(cells, k)]
            if len(y) < len(self.y):
                y = [Written(math.nan, 0.0, 0.0)] if any(math.isnan(v.value) for v in y) else None
        cause = (crash[1] or "marked as crashed in a table") if crash else None
        return Row(
            number,
            asked,
            bool(label) and asked is None,
            x,
            y,
            cause,
            y is None and any(cell_at(cells, k) for k in self.y),
        )


def cell_at(cells: list[str], column: int | None) -> str:
    return cells[column] if column is not None and column < len(cells) else ""
