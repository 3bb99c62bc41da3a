"""Writing a table of runs as CSV or as a workbook."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from activerel.cli.errors import TableError
from activerel.cli.headings import as_text, own_heading


def check_form(path: Path) -> None:
    if path.suffix.lower() in (".xls", ".xlsm", ".ods"):
        raise TableError("cannot be written in that form. Give a name that ends in .csv or .xlsx.")


def write_table(
    path: Path, names: Sequence[str], width: int, rows: Iterable[Sequence[object]], ids: bool
) -> None:
    """Rows hold the id if `ids`, the inputs, and `width` outputs."""
    check_form(path)
    outputs = ["output"] if width == 1 else [f"output_{k + 1}" for k in range(width)]
    header = [*names, *(own_heading(name, names) for name in outputs)]
    header = [own_heading("id", names), *header] if ids else header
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
