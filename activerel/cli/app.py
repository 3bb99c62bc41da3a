"""The commands. They import torch only once they have a valid config, so that help and typos are quick."""

import json
from pathlib import Path
from typing import Annotated

import typer

from activerel import __version__
from activerel.cli.errors import ConfigError
from activerel.cli.streams import stdout_to_stderr

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"activerel {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Rare failure probabilities from a few dozen simulator runs."""


@app.command()
def run(
    path: Annotated[
        Path, typer.Argument(metavar="CONFIG", help="A YAML file: inputs, limit state, options.")
    ],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")
    ] = False,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Replace the config's seed.")] = None,
) -> None:
    """Estimate the failure probability of the problem in CONFIG."""
    from activerel.cli.schema import read_config

    try:
        config = read_config(path)
        if seed is not None:
            config.seed = seed
        from activerel.cli.build import run_config

        with stdout_to_stderr():
            result = run_config(config, path.parent, progress=False if as_json else None)
    except ConfigError as error:
        for line in str(error).splitlines():
            typer.echo(f"{path}: {line}", err=True)
        raise typer.Exit(2) from None
    typer.echo(json.dumps(result.to_dict(), indent=2) if as_json else str(result))


def main() -> None:
    app(prog_name="activerel")
