"""Finding a run's outputs in what the solver wrote."""

import difflib
import json
import re
from collections.abc import Callable, Sequence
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


class OutputReader:
    """One of `pattern`, `json_key` and `parse`. With none, the text holds the numbers and nothing else."""

    def __init__(
        self,
        pattern: str | Sequence[str] | None,
        json_key: str | Sequence[str] | None,
        parse: Callable[[str], Any] | None,
    ) -> None:
        if sum(rule is not None for rule in (pattern, json_key, parse)) > 1:
            raise ValueError("Give only one of pattern, json_key and parse.")
        if parse is not None and not callable(parse):
            raise TypeError(f"parse must be a function of the solver's text, got {parse!r}.")
        self.patterns = [_compiled(text) for text in _texts("pattern", pattern)]
        self.keys, self.parse = _texts("json_key", json_key), parse

    def __call__(self, text: str) -> Any:
        if self.parse is not None:
            return self.parse(text)
        if self.keys:
            document = _json_in(text)
            return [_number(value) for key in self.keys for value in _look_up(document, key)]
        if self.patterns:
            return [_number(found) for pattern in self.patterns for found in _last_match(pattern, text)]
        return [_number(word) for word in text.split() or [""]]


def _texts(name: str, value: str | Sequence[str] | None) -> list[str]:
    texts = [value] if isinstance(value, str) else value
    if texts is None:
        return []
    if not isinstance(texts, Sequence) or not texts or not all(isinstance(t, str) and t for t in texts):
        raise TypeError(f"{name} must be a text, or a list with one for each output; got {value!r}.")
    return list(texts)


def _compiled(text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(text, re.MULTILINE)
    except re.error as error:
        raise ValueError(f"pattern {text!r} is not a regular expression: {error}.") from None
    if not pattern.groups:
        raise ValueError(
            rf"pattern {text!r} needs parentheses around the number, as in 'stress\s*=\s*(\S+)'."
        )
    return pattern


def _last_match(pattern: re.Pattern[str], text: str) -> tuple[str, ...]:
    """The last, since a solver prints its iterations before its answer."""
    matches = list(pattern.finditer(text))
    if not matches:
        raise SimulatorError(f"nothing matches the pattern '{pattern.pattern}'{_nearest_line(pattern, text)}")
    for group in range(1, pattern.groups + 1):
        # `([\d.]+)` would silently take 1.5 from -1.5E-03.
        start, end = matches[-1].span(group)
        lacks_head = re.search(r"(\d|\d\.|(^|[^-])-|\d[eEdD]\+)[\d.]$", text[max(start - 3, 0) : start + 1])
        if lacks_head or re.match(r"[eEdD][-+]?\d|\.?\d", text[end : end + 3]):
            raise SimulatorError(rf"the pattern '{pattern.pattern}' takes only part of a number; try (\S+)")
    return matches[-1].groups()


def _nearest_line(pattern: re.Pattern[str], text: str) -> str:
    """The last of the lines that are most like the pattern's words, with its spaces as they are."""
    words = re.findall(r"[^\W\d]\w+", re.sub(r"\\.|\[.*?\]|\(\?P?(<\w+>|\w*)", " ", pattern.pattern).lower())
    lines = text.splitlines()
    known = {*re.findall(r"[^\W\d]\w+", text.lower())}
    alike = [match for word in words for match in difflib.get_close_matches(word, known, 1, cutoff=0.7)]
    if not alike:
        return ""
    nearest = max(reversed(lines), key=lambda line: sum(word in line.lower() for word in alike))
    return f"; the nearest line is {nearest!r:.200}"


def _json_in(text: str) -> Any:
    """The whole text, or else its last line, since a log often comes first."""
    for candidate in (text, text.strip().rpartition("\n")[2]):
        try:
            return json.loads(candidate)
        except ValueError:
            continue
    raise SimulatorError("the output is not JSON")


def _look_up(document: Any, key: str) -> list[Any]:
    for part in [key] if isinstance(document, dict) and key in document else key.split("."):
        try:
            document = document[int(part)] if isinstance(document, list) else document[part]
        except (LookupError, TypeError, ValueError):
            raise SimulatorError(f"the JSON has no key {key!r}") from None
    return document if isinstance(document, list) and document else [document]


def _number(value: Any) -> float:
    spelling = standard_spelling(str(value).strip())
    if spelling is None:
        raise SimulatorError(f"the output {value!r:.80} is not a number")
    return float(spelling)
