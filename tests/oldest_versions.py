"""Prints the lowest versions that pyproject.toml allows, as constraints for pip. The Makefile pins torch."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [entries for name, entries in project["optional-dependencies"].items() if name != "dev"]
for requirement in sum(extras, project["dependencies"]):
    name, version = requirement.split(">=")
    if name != "torch":
        print(f"{name.partition('[')[0]}=={version}")
