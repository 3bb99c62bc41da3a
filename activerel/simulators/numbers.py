"""Numbers as solvers write them."""

import re
from typing import Any

from activerel.simulators.job import SimulatorError

# Fortran writes 1.0D-03, and drops the letter when the exponent has three digits.
_NUMBER = re.compile(
    r"(?P<mantissa>[-+]?(\d+\.?\d*|\.\d+))([eEdD](?P<exponent>[-+]?\d+)|(?<=\d)(?P<bare>[-+]\d{3}))?",
    re.ASCII,
)
_SPECIAL = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)


def standard_spelling(text: str) -> str | None:
    """A number as `float` and `Decimal` read it, or None if the text is not one."""
    if _SPECIAL.fullmatch(text):
        return text
    match = _NUMBER.fullmatch(text)
    if match is None or (match["bare"] and "." not in text):
        return None
    return f"{match['mantissa']}e{match['exponent'] or match['bare'] or 0}"


def as_number(value: Any) -> float:
    spelling = standard_spelling(str(value).strip())
    if spelling is None:
        raise SimulatorError(f"the output {value!r:.80} is not a number")
    return float(spelling)
