"""Text with a `{{name}}` or `{{name:format}}` where an input's value goes."""

import re
from collections.abc import Mapping, Sequence

from activerel._checks import suggestion

_PLACEHOLDER = re.compile(r"\{\{[ \t]*([^{}\n]+?)[ \t]*\}\}")
# A literal brace pair, as in `{{1, 2}}` or JSON, is left alone. What looks like a name must be an input.
_LIKE_A_NAME = re.compile(r"[^\W\d][\w.-]*(:\S*)?")


def _split(placeholder: str, names: Sequence[str]) -> tuple[str, str]:
    if placeholder in names:
        return placeholder, ""
    name, colon, spec = placeholder.rpartition(":")
    return (name.strip(), spec.strip()) if colon else (placeholder, "")


def names_in(text: str, names: Sequence[str], where: str) -> set[str]:
    """The inputs that the text uses, or an error for a placeholder that cannot be filled."""
    used = set()
    for match in _PLACEHOLDER.finditer(text):
        name, spec = _split(match[1], names)
        if name in names:
            used.add(name)
            try:
                format(1.5, spec)
            except ValueError:
                raise ValueError(f"{where}: {match[0]} has no valid format; one is '.13e'.") from None
        elif _LIKE_A_NAME.fullmatch(match[1]):
            raise ValueError(f"{where}: {match[0]} is not an input. {suggestion(name, names)}")
    return used


def fill(text: str, point: Mapping[str, float]) -> str:
    """With no format, a value is the shortest text that reads back as the same float64."""
    names = list(point)

    def value(match: re.Match[str]) -> str:
        name, spec = _split(match[1], names)
        return format(float(point[name]), spec) if name in point else match[0]

    return _PLACEHOLDER.sub(value, text)
