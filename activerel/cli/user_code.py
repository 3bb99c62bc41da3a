"""Loads the function that a config names as `file.py:function`."""

import functools
import importlib.util
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from activerel._checks import suggestion
from activerel.cli.errors import ConfigError
from activerel.simulators.checksums import of_code
from activerel.simulators.command import Command


def locate(reference: str, directory: Path) -> tuple[Path, str]:
    """The file and the name in `file.py:function`."""
    file, _, name = reference.rpartition(":")  # the last colon, since a Windows path has one of its own
    if not file.strip().endswith(".py") or not name.strip():
        raise ConfigError(f"limit_state: write a function as 'file.py:function', got {reference!r}.")
    return (directory / Path(file.strip()).expanduser()).resolve(), name.strip()


class Named:
    """A function with the name that the config gives it, by which a study knows its simulator.

    One from a file reaches a worker as its path, since the worker could not import it by itself.
    """

    def __init__(self, function: Callable[..., Any], name: str, path: Path | None = None) -> None:
        self.__wrapped__, self.__qualname__, self._path = function, name, path
        self.fingerprint = name if path is None else f"{path.name}:{name}"
        self.checksums = {} if path is None else {f"the file {path.name}": of_code(path.read_bytes())}
        self.checksums |= function.checksums if isinstance(function, Command) else {}
        for hook in ("bind_input_names", "run_point"):  # if the file has wrapped it already
            if hasattr(function, hook):
                setattr(self, hook, getattr(function, hook))

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._path is None:
            return Named, (self.__wrapped__, self.__qualname__)
        return _loaded_once, (self._path, self.__qualname__)


@functools.cache
def _loaded_once(path: Path, name: str) -> Named:
    return Named(load_function(path, name), name, path)


def load_function(path: Path, name: str) -> Callable[..., Any]:
    if not path.is_file():
        raise ConfigError(f"limit_state: there is no file {path}. The path is relative to the config.")
    # The module keeps its own name if that is free, so that pickle and its neighbours can import it.
    # The folder goes last, so that a user's `random.py` cannot hide a module that torch has yet to import.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    module_name = path.stem.replace(".", "_")
    found = None if module_name in sys.modules else importlib.util.find_spec(module_name)
    if found is None or found.origin != str(path):
        module_name = f"_activerel_user_{module_name}"
    spec = importlib.util.spec_from_file_location(module_name, path)
    assert spec is not None
    assert spec.loader is not None
    sys.modules[module_name] = module = importlib.util.module_from_spec(spec)
    try:
        with faults_in(path):
            spec.loader.exec_module(module)
    except (OSError, SyntaxError) as error:
        raise ConfigError(f"limit_state: {path.name} cannot be loaded: {error}") from error
    function = getattr(module, name, None)
    if not callable(function):
        functions = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        advice = suggestion(name, functions) if functions else "It defines none."
        raise ConfigError(f"limit_state: {path.name} has no function {name!r}. {advice}")
    return function


@contextmanager
def faults_in(path: Path | None) -> Iterator[None]:
    """Report an exception that came out of the user's file by its line there."""
    try:
        yield
    except (Exception, SystemExit) as error:
        # As text, which also holds the traceback that a worker sent.
        lines = re.findall(
            rf'File "{re.escape(str(path))}", line (\d+)',
            "".join(traceback.format_exception(error, chain=False)),
        )
        if path is None or not lines:
            raise
        place = f"{path.name}, line {lines[-1]}"
        raise ConfigError(f"limit_state: {place}: {type(error).__name__}: {error}") from error
