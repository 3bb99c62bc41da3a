"""What is wrong with a table."""

from collections.abc import Iterable


class TableError(Exception):
    """A fault in a table, led by its row if it has one. The text is to follow the file's name."""


def listed(cells: Iterable[str]) -> str:
    """Cells as a message quotes them."""
    quoted = f"{', '.join(repr(cell) for cell in cells if cell):.300}" or "empty"
    if "\N{REPLACEMENT CHARACTER}" in quoted:
        return f"{quoted} (its code page is not known: save it as UTF-8)"
    return quoted
