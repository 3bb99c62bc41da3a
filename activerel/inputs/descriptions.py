"""The text that states a law in messages, reports and journals. Long arrays stand in it by a checksum."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from activerel.inputs.recipe import Recipe

_LONGEST_SHOWN = 12


def describe(name: str, arguments: Mapping[str, object]) -> str:
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"


class Described:
    """Studies on disk compare descriptions, so one holds what was given and nothing that is computed.

    Attributes:
        arrays: The data that the description names and does not show, as JSON values.
        recipe: The call that made it, if that is known.
    """

    description: str
    arrays: Mapping[str, Any] = {}
    recipe: Recipe | None = None

    def describe(self, name: str, /, **arguments: Any) -> None:
        """Set the description, as the call that makes this object. Arguments of None are left out."""
        given = {key: self._shown(value) for key, value in arguments.items() if value is not None}
        self.description = describe(name, given)

    def named(self, what: str, data: Any) -> str:
        """The text that stands for these data."""
        name = f"{what}, checksum {hashlib.sha256(json.dumps(data).encode()).hexdigest()[:12]}"
        self.arrays = {**self.arrays, name: data}
        return name

    def _shown(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            size = " x ".join(map(str, value.shape))
            is_short = value.size <= _LONGEST_SHOWN
            return value.tolist() if is_short else self.named(f"{size} numbers", value.tolist())
        if isinstance(value, list):
            return [*map(self._shown, value)]
        if isinstance(value, Described):
            self.arrays = {**self.arrays, **value.arrays}
        return value

    def __repr__(self) -> str:
        return self.description
