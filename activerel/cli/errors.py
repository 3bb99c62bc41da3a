"""Mistakes that the user can mend, which the command reports without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from activerel.storage.journal import StudyError


class ConfigError(Exception):
    """One fault a line, each led by the key or the line that it concerns."""


class TableError(Exception):
    """A fault in a table of runs, led by its row if it has one."""


@contextmanager
def blamed_on(key: str | None = None) -> Iterator[None]:
    """Report the library's refusal of an argument as a fault of the config, under `key` if there is one."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ConfigError(f"{key}: {error}" if key else str(error)) from error


@contextmanager
def reported(path: Path, outcome: str = "") -> Iterator[None]:
    """End the command with a message about `path`: code 2 for a fault, 130 for Ctrl-C."""
    try:
        yield
    except (ConfigError, TableError, StudyError, OSError) as error:
        for line in str(error).splitlines():
            typer.echo(f"{path}: {line}", err=True)
        for line in filter(None, [*_notes(error), outcome]):
            typer.echo(line, err=True)
        raise typer.Exit(2) from None
    except KeyboardInterrupt as error:
        typer.echo("\n".join(["Interrupted.", *_notes(error)]), err=True)
        raise typer.Exit(130) from None


def _notes(error: BaseException | None) -> list[str]:
    """What the library added to an error or to its cause, in the command line's terms."""
    if error is None:
        return []
    notes = [note for note in getattr(error, "__notes__", ()) if not note.startswith("In the worker")]
    unsaved = "The runs were not saved. With --directory they are, and the same command goes on from them."
    notes = [unsaved if "error.runs" in note else note.replace("same call", "same command") for note in notes]
    return notes or _notes(error.__cause__)
