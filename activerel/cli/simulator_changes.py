"""Whether a config's simulator is still the one that made a study's runs. None of the user's code is run."""

from pathlib import Path

from activerel.cli.errors import ConfigError
from activerel.cli.schema import Config
from activerel.cli.solver import build_command
from activerel.cli.user_code import file_parts, locate, names_a_file
from activerel.simulators.named_files import CONTENT, PROGRAM
from activerel.storage.state import State

_OF_A_COMMAND = "a command whose"
# This machine may have programs and files that the one which ran the study lacked.
_OF_A_MACHINE = (PROGRAM, CONTENT)


def simulator_changes(config: Config, home: Path, state: State) -> list[str]:
    """A sentence for each way in which it differs. A file or a program that is not here counts as unknown."""
    version = state.versions.accepted
    if version is None or not config.has_simulator:
        return []
    try:
        fingerprint, checksums = _on_disk(config, home)
    except ConfigError:  # as in a study that was sent on without its solver
        return []
    stored = state.options["simulator"]
    # A Python file may hold a Command, which only running the file would show.
    if stored and stored != fingerprint and not (stored.startswith(_OF_A_COMMAND) and config.command is None):
        return [f"The simulator was {stored} and is now {fingerprint}."]
    changed = [
        part
        for part in version.differing(checksums)
        if part in checksums
        and (part in version.checksums or (version.is_traced and not part.startswith(_OF_A_MACHINE)))
    ]
    if not changed:
        return []
    return [
        f"The simulator has changed since its runs: {', '.join(changed)}. 'activerel run' repeats some of "
        "them, to see whether this answer still holds."
    ]


def _on_disk(config: Config, home: Path) -> tuple[str | None, dict[str, str]]:
    """The simulator's fingerprint, and the checksums of those parts that are files."""
    if config.command is not None:
        command = build_command(config.command.model_copy(update={"parse": None}), home, None)
        checksums, _ = command.unwrapped()
        parse = config.command.parse
        return command.fingerprint, checksums | (_of_function(parse, home)[1] if parse else {})
    reference = config.limit_state or ""
    return _of_function(reference, home) if names_a_file(reference) else (reference, {})


def _of_function(reference: str, home: Path) -> tuple[str, dict[str, str]]:
    path, name = locate(reference, home)
    return f"{path.name}:{name}", file_parts(path) if path.is_file() else {}
