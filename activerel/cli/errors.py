"""Mistakes that the user can mend, which the command reports without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class ConfigError(Exception):
    """One fault a line, each led by the key or the line that it concerns."""


@contextmanager
def blamed_on(key: str | None = None) -> Iterator[None]:
    """Report the library's refusal of an argument as a fault of the config, under `key` if there is one."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ConfigError(f"{key}: {error}" if key else str(error)) from error
