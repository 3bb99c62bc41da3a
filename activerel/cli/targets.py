"""What the commands share: their usual arguments, the study that those name, and printing."""

import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from activerel.cli.errors import ConfigError, blamed_on
from activerel.storage.journal import read_study

if TYPE_CHECKING:
    from activerel.cli.schema import Config
    from activerel.design import DesignResult
    from activerel.study import Result

ConfigPath = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="A YAML file: inputs, simulator, options.")
]
Target = Annotated[Path, typer.Argument(metavar="STUDY", help="A config, or a study's directory.")]
Table = Annotated[Path, typer.Argument(metavar="[TABLE]", help="The table of points.")]
Seed = Annotated[int | None, typer.Option(min=0, metavar="N", help="Replace the config's seed.")]
Directory = Annotated[Path | None, typer.Option(metavar="DIR", help="Replace the config's directory.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]


def config_at(path: Path, directory: Path | None, seed: int | None = None) -> "Config":
    """The config with the command line's replacements, and its directory no longer relative to it."""
    from activerel.cli.schema import read_config

    config = read_config(path)
    if seed is not None:
        config.seed = seed
    if directory is not None:
        config.directory = directory
    elif config.directory is not None:
        config.directory = path.parent / config.directory.expanduser()
    return config


def config_note(target: Path, directory: Path | None, folder: Path) -> tuple[str, ...]:
    """How a config has changed since its study began, if the target is one."""
    if target.is_dir():
        return ()
    from activerel.cli.build import build_question
    from activerel.cli.design import design_changes
    from activerel.study.persistence import differences

    try:
        config = config_at(target, directory)
        question = build_question(config, target.parent, load=False)
        changes = (design_changes if config.design else differences)(read_study(folder), question)
    except ConfigError as error:
        changes = [f"It can no longer be built: {error}"]
    lead = f"This is the study as it was stored, and {target.name} now says otherwise."
    return (" ".join([lead, *changes[:10]]),) if changes else ()


def directory_of(config: "Config") -> Path:
    if config.directory is None:
        raise ConfigError("directory: say where the study is kept, with this key or with --directory.")
    return config.directory


def folder_of(target: Path, directory: Path | None) -> Path:
    return target if is_directory(target, directory) else directory_of(config_at(target, directory))


def is_directory(target: Path, *replacements: object) -> bool:
    if target.is_dir() and any(option is not None for option in replacements):
        raise ConfigError("is a directory, but --seed and --directory apply to a config.")
    return target.is_dir()


def stored_at(target: Path, directory: Path | None) -> "Result":
    """The stored study's result. It warns if the config has changed since, or a correction says otherwise.

    That of a curve or a quantile is moved to the config's threshold, if that no longer asks for either.
    """
    folder = folder_of(target, directory)
    from activerel.cli.status import correction_note
    from activerel.methods import QUESTIONS
    from activerel.study.stored import load_result

    result = load_result(folder)
    notes = config_note(target, directory, folder) + correction_note(folder)
    if result.method in QUESTIONS and result.surrogate is not None:
        config = None if target.is_dir() else config_at(target, directory)
        if config is None or config.given("thresholds", "quantile"):
            which = "the rarest of the curve" if result.quantile is None else "the quantile"
            typer.echo(f"The study's own threshold is {which}, {result.problem.threshold:.6g}.", err=True)
        else:
            with blamed_on():
                result = result.what_if(threshold=read_study(folder).header["problem"]["threshold"])
    for note in notes:
        typer.echo(note, err=True)
    return dataclasses.replace(result, warnings=notes + result.warnings)


def design_at(target: Path, directory: Path | None) -> "DesignResult | None":
    """The stored result, if the target is a config with a design section."""
    if target.is_dir() or (config := config_at(target, directory)).design is None:
        return None
    from activerel.cli.build import build_method, build_question
    from activerel.cli.design import stored_design

    problem = build_question(config, target.parent, load=False)
    return stored_design(problem, build_method(config), directory_of(config))


def show(answer: Any, as_json: bool) -> None:
    typer.echo(json.dumps(answer.to_dict(), indent=2) if as_json else str(answer))


def show_result(result: "Result | DesignResult", as_json: bool) -> None:
    """With the curve or the quantile, if the study was of one."""
    from activerel.study import Result

    if not isinstance(result, Result):
        return show(result, as_json)
    curve = result.curve(levels) if (levels := result.record.settings.get("thresholds")) else None
    if as_json:
        found = {key: one.to_dict() for key, one in (("curve", curve), ("quantile", result.quantile)) if one}
        typer.echo(json.dumps(result.to_dict() | found, indent=2))
        return None
    return show(curve or result, as_json)
