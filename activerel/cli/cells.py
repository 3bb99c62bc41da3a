"""From a table's file to rows of text, however a spreadsheet saved it."""

import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from activerel import _limits
from activerel.cli.errors import TableError

_DELIMITERS = (",", ";", "\t", "|", " ")
# Numbers read the same in all of these. The right one is the one in which the known names appear.
_PAGE_NUMBERS = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950, 850)
_CODE_PAGES = (*(f"cp{page}" for page in _PAGE_NUMBERS), "mac_roman")
_TITLE_ROWS = 200

Score = Callable[[list[str]], float]
"""How much a row looks like the header: 1 or more if it is one, and the larger the better."""


class Typed(str):
    """A cell that the file marks as a number, so its point is a decimal point."""


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[tuple[int, list[str]]]
    """The rows under the header that are not empty, each with the number that a spreadsheet shows."""
    delimiter: str | None
    is_recognised: bool


def read_sheet(
    path: Path, score: Score, sheet: str | None = None, delimiters: Sequence[str] = _DELIMITERS
) -> Sheet:
    """The table under the best header, or else the row that comes closest to being one.

    Of `delimiters` that give equally good headers, the first counts.
    """
    raw = _limits.read_within(path, _limits.TABLE_BYTES, TableError)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError("is an old or encrypted Excel workbook. Save it as .xlsx or CSV, with no password.")
    if raw.startswith(b"PK\x03\x04"):
        return _from_workbook(raw, score, sheet)
    if sheet is not None:
        raise TableError("is not a workbook, so --sheet does not apply.")
    try:
        return _from_text(raw, score, delimiters)
    except csv.Error as error:
        raise TableError(f"is not a table: {error}.") from None


def _from_text(raw: bytes, score: Score, delimiters: Sequence[str]) -> Sheet:
    try:
        texts = [raw.decode(json.detect_encoding(raw))]
    except UnicodeDecodeError:
        texts = [raw.decode(page, errors="replace") for page in ("utf-8-sig", *_CODE_PAGES)]
    readings = [(text.rstrip("\x1a"), delimiter) for text in texts for delimiter in delimiters]
    text, delimiter = max(
        readings, key=lambda reading: _best_row(_split(reading[0], reading[1], False), score)[0]
    )
    return _under_header(_split(text, delimiter, True), score, delimiter)


def _split(text: str, delimiter: str, careful: bool) -> Iterator[list[str]]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    last_line = 0
    try:
        for number, row in enumerate(reader, start=1):
            # A quote that is never closed would swallow the rows below it.
            if careful and reader.line_num > last_line + 1 and _swallows_rows(row, delimiter):
                raise TableError(f"row {number}: a quotation mark is not closed.")
            last_line = reader.line_num
            yield row
    except csv.Error:
        if careful:
            raise


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    like_a_row = re.compile(rf"\n(run-\d+|[-+.,\d]+\S*){re.escape(delimiter)} *[-+.\d]")
    return any(like_a_row.search(cell) for cell in row)


def _from_workbook(raw: bytes, score: Score, name: str | None) -> Sheet:
    import openpyxl

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        if unpacked > _limits.TABLE_BYTES:
            raise TableError(f"unpacks to more than the limit of {_limits.TABLE_BYTES:,} bytes.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it skips
            pages = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets
            sheets = {page.title: _from_page(page, score) for page in pages if name in (None, page.title)}
    except TableError:
        raise
    except Exception as error:  # a damaged archive fails in any of a dozen ways
        raise TableError(f"is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None
    if not sheets:
        raise TableError(f"has no sheet {name!r}, only {', '.join(repr(page.title) for page in pages)}.")
    filled = [title for title, sheet in sheets.items() if sheet.is_recognised and sheet.rows]
    if len(filled) > 1:
        raise TableError(
            f"has such a table on the sheets {', '.join(map(repr, filled))}. Choose one with --sheet."
        )
    return sheets[filled[0]] if filled else max(sheets.values(), key=lambda sheet: score(sheet.header))


def _from_page(page: Any, score: Score) -> Sheet:
    page.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    return _under_header(([_cell(v) for v in row] for row in page.iter_rows(values_only=True)), score, None)


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Typed(repr(value))
    return "" if value is None else str(value)


def _best_row(rows: Iterable[list[str]], score: Score) -> tuple[float, int]:
    scores = [score(row) for row in islice(rows, _TITLE_ROWS)] or [0.0]
    return max(scores), scores.index(max(scores))


def _under_header(source: Iterable[list[str]], score: Score, delimiter: str | None) -> Sheet:
    rows: list[tuple[int, list[str]]] = []
    cells = 0
    for number, row in enumerate(source, start=1):
        cells += len(row)
        if cells > _limits.TABLE_CELLS or len(rows) > _limits.TABLE_ROWS or number > _limits.TABLE_CELLS:
            raise TableError(
                f"has more than the limit of {_limits.TABLE_ROWS:,} rows or {_limits.TABLE_CELLS:,} cells."
            )
        trimmed = [cell if isinstance(cell, Typed) else cell.strip().strip("\0\ufeff\u200b") for cell in row]
        if any(trimmed):
            rows.append((number, trimmed))
    if not rows:
        return Sheet([], [], delimiter, False)
    best, at = _best_row((row for _, row in rows), score)
    # Of two headers the first counts, so that no run above the second is passed over.
    at = next((k for k in range(at) if score(rows[k][1]) >= 1), at)
    return Sheet(rows[at][1], rows[at + 1 :], delimiter, best >= 1)
