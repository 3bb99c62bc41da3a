"""Numbers as spreadsheets and solvers write them, in any country."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

from activerel.cli.cells import Typed
from activerel.simulators.numbers import standard_spelling

_OTHER = {".": ",", ",": "."}
# 1,234 is a little over one in Paris and over a thousand in London.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '\u2019])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in _OTHER.items()
}


@dataclass(frozen=True)
class Written:
    """A number, and the size of its last written digit."""

    value: float
    unit: float
    coarse_unit: float
    """Of its last digit that is not zero: 2.1E+11, saved again, becomes 210000000000."""


def _tidy(cell: str) -> str:
    if cell.isascii():
        return cell.removeprefix("'").strip()
    # Not NFKC throughout, which would turn a raised exponent into one more digit.
    text = "".join(unicodedata.normalize("NFKC", c) if unicodedata.category(c) != "No" else c for c in cell)
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-").removeprefix("'").strip()


def _read(text: str, mark: str) -> Written | None:
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-+\d{mark}]", "", text)
    spelling = None if _OTHER[mark] in text else standard_spelling(text.replace(",", "."))
    if spelling is None or len(spelling) > 400 or len(spelling.partition("e")[2]) > 5:
        return None
    number = Decimal(spelling)
    if not number.is_finite():
        return Written(float(number), 0.0, 0.0)
    unit, coarse = (float(f"1e{n.as_tuple().exponent}") for n in (number, number.normalize()))
    return Written(float(number), unit, coarse)


@dataclass(frozen=True)
class Evidence:
    """The decimal marks that some cells prove, and whether any has its thousands marked."""

    marks: frozenset[str]
    has_groups: bool

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Evidence":
        marks, has_groups = set(), False
        for text in (_tidy(cell) for cell in cells if not isinstance(cell, Typed)):
            fitting = [mark for mark in _OTHER if _read(text, mark)]
            if len(fitting) == 1:
                marks.add(fitting[0])
                has_groups = has_groups or _OTHER[fitting[0]] in text
        return cls(frozenset(marks), has_groups)


def read_number(cell: str, column: Evidence, table: Evidence, decimal: str | None) -> Written:
    """Raises a ValueError for what is no number, or might be either of two."""
    text = _tidy(cell)
    ambiguous = None if isinstance(cell, Typed) else _AMBIGUOUS.fullmatch(text)
    if ambiguous is None:
        if number := _read(text, ".") or _read(text, ","):
            return number
        raise ValueError(f"{cell!r:.60} is not a number.")
    marks = column.marks or table.marks
    # A factor of a thousand is too much to stake on a hint: thousands must be seen to be marked.
    if decimal is None and len(marks) == 1 and (ambiguous[1] in marks or table.has_groups):
        (decimal,) = marks
    if decimal is None:
        raise ValueError(
            f"{cell!r} could be {text.replace(',', '.')} or {text.replace(ambiguous[1], '')}. Say which mark "
            "is the decimal one, with --decimal point or --decimal comma."
        )
    number = _read(text, decimal)
    assert number is not None
    return number
