"""Reference values that are costly to compute. Each is computed once, and kept in `truths.jsonl`.

So every version of the code is put the same questions, and is judged by the same answers.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

TRUTHS = Path(__file__).with_name("truths.jsonl")


def stored(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep the function's values by its name and its arguments, which JSON must be able to hold."""

    @functools.wraps(function)
    def looked_up(*arguments: Any) -> Any:
        key = json.dumps([function.__name__, *arguments])
        if key not in _read():
            line = json.dumps([json.loads(key), function(*arguments)])
            with TRUTHS.open("a") as file:
                file.write(line + "\n")
        return _read()[key]

    return looked_up


def _read() -> dict[str, Any]:
    """Afresh each time, since another worker may have added to it."""
    return {json.dumps(key): value for key, value in map(json.loads, TRUTHS.read_text().splitlines())}
