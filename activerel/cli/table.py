"""Tables of runs: which column is which, and what each cell says. See docs/by-hand.md."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from activerel.cli.cells import Sheet, read_sheet
from activerel.cli.errors import TableError
from activerel.cli.numbers import Evidence, Written, read_number

# Wherever a spreadsheet might begin a cell, whichever delimiter it expects.
_FORMULA_START = re.compile(r"""(^|[;,\t\r\n])(?=[\s"]*[=+\-@])""")
_ID = re.compile(r"run[-_ ]?(\d{1,9})", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?totale?|sum|summe|somme|suma|gesamt|mean|average|mittelwert|moyenne")
_WITH_UNIT = re.compile(r"(.+?)(\s*\[[^][]*\]|\s*\(.*\)|\s+(/|in)\s+\S+|,\s+\S+)")
_CRASH = re.compile(r"crash(?:ed)?\b[\s:,-]*(.*)", re.IGNORECASE | re.DOTALL)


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


def as_text(text: str) -> str:
    """Text that no spreadsheet takes for a formula."""
    return _FORMULA_START.sub(r"\1'", text)


def _folded(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).replace("_", " ").casefold().split())


def _own_heading(wanted: str, names: Sequence[str]) -> str:
    """A heading of ours that no input has."""
    return _own_heading(f"run_{wanted}", names) if _folded(wanted) in map(_folded, names) else wanted


def check_form(path: Path) -> None:
    if path.suffix.lower() in (".xls", ".xlsm", ".ods"):
        raise TableError("cannot be written in that form. Give a name that ends in .csv or .xlsx.")


def write_table(
    path: Path, names: Sequence[str], width: int, rows: Iterable[Sequence[object]], ids: bool
) -> None:
    """Rows hold the id if `ids`, the inputs, and `width` outputs."""
    check_form(path)
    outputs = ["output"] if width == 1 else [f"output_{k + 1}" for k in range(width)]
    header = [*names, *(_own_heading(name, names) for name in outputs)]
    header = [_own_heading("id", names), *header] if ids else header
    cells = [[as_text(c) if isinstance(c, str) else c for c in row] for row in (header, *rows)]
    content = _as_workbook(cells) if path.suffix.lower() == ".xlsx" else _as_csv(cells)
    try:
        path.write_bytes(content)
    except OSError as error:
        raise TableError(f"cannot be written: {error.strerror}. Is it open in another program?") from None


def _as_csv(rows: list[list[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    # Excel needs the mark to see UTF-8; plain programs do better without it.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _as_workbook(rows: list[list[object]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book, content = Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("Runs")
    for row in rows:
        # A workbook has no infinite number, and no control character.
        cells = [str(c) if isinstance(c, float) and math.isinf(c) else c for c in row]
        sheet.append([ILLEGAL_CHARACTERS_RE.sub(" ", c) or None if isinstance(c, str) else c for c in cells])
    book.save(content)
    return content.getvalue()


def _without_unit(heading: str) -> str:
    return (
        match[1]
        if (match := _WITH_UNIT.fullmatch(unicodedata.normalize("NFKC", heading).strip()))
        else heading
    )


def run_id(label: str) -> int | None:
    """The number in a label such as `run-7`."""
    return int(match[1]) if (match := _ID.fullmatch(label)) else None


class _Headings:
    def __init__(self, names: Sequence[str], outputs: Sequence[str]) -> None:
        self.names, self.outputs, self.id = list(names), list(outputs), _own_heading("id", names)
        self._exact = {form: name for name in (*names, *outputs) for form in (name, as_text(name))}
        # Case is ignored unless it tells two inputs apart, as with E and e.
        self._loose: dict[str, str | None] = {_folded(self.id): self.id}
        for form, name in self._exact.items():
            self._loose[_folded(form)] = name if self._loose.get(_folded(form), name) == name else None

    def meanings(self, header: Sequence[str]) -> list[str | None]:
        cells = [
            re.sub(r"^[#%]\s*", "", c) if k == 0 and c not in self._exact else c for k, c in enumerate(header)
        ]
        plain, bare = (list(map(self._meaning, form)) for form in (cells, map(_without_unit, cells)))
        # Beside a column "R", one called "R (old)" is another column.
        return [one or (None if other in plain else other) for one, other in zip(plain, bare, strict=True)]

    def _meaning(self, cell: str) -> str | None:
        return self._exact.get(cell.strip()) or self._loose.get(_folded(cell))

    def score(self, row: list[str]) -> float:
        found = set(self.meanings(row[: 10 * len(self.names) + 1000]))
        share, has_id = len(found & set(self.names)) / len(self.names), self.id in found
        has_outputs = bool(self._named_outputs(row) or found & set(self.outputs))
        is_header = (share == 1 and sum(map(bool, row)) > len(self.names)) or (has_id and has_outputs)
        return is_header + (share + has_id + has_outputs) / 4

    def _named_outputs(self, header: Sequence[str]) -> list[int]:
        pattern = re.compile(r"(?:run )*output ?(\d{0,4})")
        for cells in (header, map(_without_unit, header)):
            matches = [(pattern.fullmatch(cell), k) for k, cell in enumerate(map(_folded, cells))]
            if numbered := sorted((int(m[1] or 0), k) for m, k in matches if m and m[0] not in self._loose):
                return [k for _, k in numbered]
        return []

    def output_columns(self, sheet: Sheet, meanings: list[str | None]) -> list[int]:
        for name in self.outputs:
            if name not in meanings or name in self.names:
                raise TableError(f"has no output column {name!r}. Its header is {_listed(sheet.header)}.")
        columns = [meanings.index(name) for name in self.outputs] or self._named_outputs(sheet.header)
        others = [k for k, cell in enumerate(sheet.header) if cell and meanings[k] is None]
        if len({_folded(meanings[k] or _without_unit(sheet.header[k])) for k in columns}) < len(columns):
            raise TableError("has two output columns of the same name. Remove or rename one.")
        if not columns and len(others) != 1:
            raise TableError(
                f"has no column called 'output' in its header, {_listed(sheet.header)}. Rename the one that "
                "holds the outputs, or name it with --output."
            )
        return columns or others


def _listed(cells: Iterable[str]) -> str:
    return f"{', '.join(repr(cell) for cell in cells if cell):.300}" or "empty"


def read_table(
    path: Path,
    names: Sequence[str],
    outputs: Sequence[str] = (),
    decimal: str | None = None,
    sheet_name: str | None = None,
) -> tuple[list[Row], list[str]]:
    """The rows, and the headings of the columns that were read as outputs."""
    headings = _Headings(names, outputs)
    sheet = read_sheet(path, headings.score, sheet_name)
    meanings = headings.meanings(sheet.header)
    if not sheet.is_recognised:
        missing = _listed([name for name in names if name not in meanings] or ["output"])
        raise TableError(
            f"has no header with the columns {missing}. The nearest row is {_listed(sheet.header)}."
        )
    if twice := next((name for name in meanings if name and meanings.count(name) > 1), None):
        raise TableError(f"has two columns for {twice!r}. Remove or rename one.")
    y_columns = headings.output_columns(sheet, meanings)
    x_columns = [meanings.index(name) if name in meanings else None for name in names]
    id_column = meanings.index(headings.id) if headings.id in meanings else None
    reader = _RowReader(sheet, id_column, x_columns, y_columns, decimal)
    return [reader.read(*row) for row in reader.rows], [sheet.header[k] for k in y_columns]


class _RowReader:
    def __init__(
        self, sheet: Sheet, id: int | None, x: list[int | None], y: list[int], decimal: str | None
    ) -> None:
        self.sheet, self.id, self.x, self.y = sheet, id, x, y
        self.rows = [(number, cells) for number, cells in sheet.rows if not self._is_remark(cells)]
        if self.rows and self._holds_units(self.rows[0][1]):
            del self.rows[0]
        used = {k: [_at(cells, k) for _, cells in self.rows] for k in (*x, *y) if k is not None}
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
        is_words = is_words and not any(_at(cells, k) for k in self.y if k)
        is_comment = cells[0].startswith("#") and not re.fullmatch(r"#+|#\d+|#[A-Z/0]+[!?]?", cells[0])
        return is_words or is_comment or filled == [cell for cell in self.sheet.header if cell]

    def _holds_units(self, cells: list[str]) -> bool:
        """Words where the numbers should be. A row with an id is a run, however odd."""
        is_words = all(
            k is not None and not re.search(r"^\W*\d(\S|\s(?=\d))*\d|^\W*\d\W*$", _at(cells, k))
            for k in (*self.x, *self.y)
        )
        return is_words and not _ID.fullmatch(_at(cells, self.id))

    def read(self, number: int, cells: list[str]) -> Row:
        header, delimiter = self.sheet.header, self.sheet.delimiter
        last = max(k for k, heading in enumerate(header) if heading)
        is_split = delimiter == "," and any(re.match(r"\d", cell) for cell in cells[last + 1 : last + 2])
        if is_split or (delimiter and any(cells[len(header) :])):
            raise TableError(
                f"row {number} has more cells than the header. Does a decimal comma split a number? "
                "Write a point, or give the extra column a heading."
            )
        label = _at(cells, self.id)
        asked = run_id(label)
        if asked is None and any(_SUMMARY.fullmatch(cell.casefold().rstrip(":")) for cell in cells):
            raise TableError(
                f"row {number} looks like a total or a mean. Remove it, or relabel it if it is a run."
            )
        x = [self._number(number, cells, k) if k is not None and _at(cells, k) else None for k in self.x]
        for column, value in zip(self.x, x, strict=True):
            if column is not None and value is not None and not math.isfinite(value.value):
                raise TableError(
                    f"row {number}, column {header[column]!r}: an input cannot be {cells[column]!r}. If the "
                    "run crashed, put its inputs back, and write 'crash' as its output."
                )
        crash = next(filter(None, (_CRASH.fullmatch(_at(cells, k)) for k in self.y)), None)
        y: list[Written] | None = [Written(math.nan, 0.0, 0.0)]
        if not crash:
            y = [self._number(number, cells, k) for k in self.y if _at(cells, k)]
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
            y is None and any(_at(cells, k) for k in self.y),
        )

    def _number(self, number: int, cells: list[str], column: int) -> Written:
        try:
            return read_number(cells[column], self.columns[column], self.table, self.decimal)
        except ValueError as error:
            is_word = column in self.y and "--decimal" not in str(error)
            advice = (
                " Write 'crash' for a run that gave no output, or leave it blank for now." if is_word else ""
            )
            raise TableError(f"row {number}, column {self.sheet.header[column]!r}: {error}{advice}") from None


def _at(cells: list[str], column: int | None) -> str:
    return cells[column] if column is not None and column < len(cells) else ""
