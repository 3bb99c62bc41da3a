"""Sizes far beyond real use, past which input is refused before any work is done. See docs/limits.md."""

INPUTS = 1_000
RUNS = 20_000
WORKERS = 1_000
CONFIG_BYTES = 2_000_000
CONFIG_DEPTH = 20
CONFIG_VALUES = 100_000
TABLE_BYTES = 50_000_000
TABLE_ROWS = 25_000
TABLE_CELLS = 5_000_000


def check_limit(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"{what} is {size:,}, above the limit of {limit:,}.")
