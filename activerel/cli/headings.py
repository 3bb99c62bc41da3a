"""The headings of a table of runs: ours, and which column each of the user's means."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from activerel.cli.cells import Sheet
from activerel.cli.errors import TableError

# Wherever a spreadsheet might begin a cell, whichever delimiter it expects.
_FORMULA_START = re.compile(r"""(^|[;,\t\r\n])(?=[\s"]*[=+\-@])""")
_WITH_UNIT = re.compile(r"(.+?)(\s*\[[^][]*\]|\s*\(.*\)|\s+(/|in)\s+\S+|,\s+\S+)")


def as_text(text: str) -> str:
    """Text that no spreadsheet takes for a formula."""
    return _FORMULA_START.sub(r"\1'", text)


def _folded(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).replace("_", " ").casefold().split())


def own_heading(wanted: str, names: Sequence[str]) -> str:
    """A heading of ours that no input has."""
    return own_heading(f"run_{wanted}", names) if _folded(wanted) in map(_folded, names) else wanted


def _without_unit(heading: str) -> str:
    return (
        match[1]
        if (match := _WITH_UNIT.fullmatch(unicodedata.normalize("NFKC", heading).strip()))
        else heading
    )


def check_once(names: Iterable[str | None], meanings: list[str | None]) -> None:
    if twice := next((name for name in names if name and meanings.count(name) > 1), None):
        raise TableError(f"has two columns for {twice!r}. Remove or rename one.")


def check_unit(heading: str, names: Sequence[str], unit: str) -> None:
    """Refuse a heading with another unit in square brackets. Other brackets may hold a remark."""

    def plain(text: str) -> str:
        text = "".join(unicodedata.normalize("NFKC", text).replace("^", "").split())
        return text.upper() if heading.isupper() else text

    written = None if heading in names else re.fullmatch(r".+?\[([^][]+)\]", heading)
    if written and plain(as_text(unit)) != plain(written[1]) != plain(unit):
        raise TableError(
            f"has the column {heading!r}, but the study's unit for it is {unit!r}. Nothing is converted. If "
            "the two are the same, correct the heading."
        )


class Headings:
    """Of the inputs' `names`, the `outputs` that a command asks for, and those that the study has `named`.

    The `optional` inputs need no column.
    """

    def __init__(
        self,
        names: Sequence[str],
        outputs: Sequence[str],
        named: Sequence[str] = (),
        optional: Iterable[str] = (),
    ) -> None:
        self._needed = set(names) - set(optional)
        self._named = () if outputs else named
        self.names, self.outputs, self.id = list(names), list(outputs), own_heading("id", names)
        self._exact = {
            form: name for name in (*names, *outputs, *self._named) for form in (name, as_text(name))
        }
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
        share, has_id = len(found & self._needed) / len(self._needed), self.id in found
        has_outputs = bool(self._named_outputs(row) or found & {*self.outputs, *self._named})
        is_header = (share == 1 and sum(map(bool, row)) > len(found & set(self.names))) or (
            has_id and has_outputs
        )
        return is_header + (share + has_id + has_outputs) / 4

    def _named_outputs(self, header: Sequence[str]) -> list[int]:
        pattern = re.compile(r"(?:run )*output ?(\d{0,4})")
        for cells in (header, map(_without_unit, header)):
            matches = [(pattern.fullmatch(cell), k) for k, cell in enumerate(map(_folded, cells))]
            if numbered := sorted((int(m[1] or 0), k) for m, k in matches if m and m[0] not in self._loose):
                return [k for _, k in numbered]
        return []

    def output_columns(self, sheet: Sheet, meanings: list[str | None]) -> list[int]:
        chosen = self._named if set(self._named) & set(meanings) else self.outputs
        if missing := [name for name in chosen if name not in meanings or name in self.names]:
            raise TableError(f"has no output column {missing[0]!r}. Its header is {listed(sheet.header)}.")
        columns = [meanings.index(name) for name in chosen] or self._named_outputs(sheet.header)
        others = [k for k, cell in enumerate(sheet.header) if cell and meanings[k] is None]
        if len({_folded(meanings[k] or _without_unit(sheet.header[k])) for k in columns}) < len(columns):
            raise TableError("has two output columns of the same name. Remove or rename one.")
        if not columns and len(others) != 1:
            raise TableError(
                f"has no column called 'output' in its header, {listed(sheet.header)}. Rename the one that "
                "holds the outputs, or name it with --output."
            )
        return columns or others


def listed(cells: Iterable[str]) -> str:
    return f"{', '.join(repr(cell) for cell in cells if cell):.300}" or "empty"
