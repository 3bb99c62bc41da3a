"""Text for a terminal."""

import textwrap
from collections.abc import Iterable, Sequence
from functools import partial


def counted(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table, with its columns flush left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def labelled(rows: Iterable[tuple[str, str]]) -> str:
    """Labels and their texts in two columns, for a terminal."""
    fill = partial(textwrap.fill, width=100, subsequent_indent=" " * 21)
    return "\n".join(fill(text, initial_indent=f"{label:<21}") for label, text in rows)
