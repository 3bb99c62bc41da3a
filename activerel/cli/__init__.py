"""The `activerel` command."""

from activerel.cli.app import main

__all__ = ["main"]
