"""How a law was made, so that it can be made again with one number changed."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from activerel.inputs.by_name import is_list_of_parts

Path = tuple[Any, ...]
"""The keys and positions that lead from a recipe's arguments to one number, through any laws among them."""


class Parameter(NamedTuple):
    """One number that came from a tensor which requires gradients.

    Attributes:
        tensor: That entry of the tensor, with no dimensions.
        value: What it was when the law was made.
        argument: The keyword that it was given under.
        owner: The innermost law or copula that it was given to.
    """

    path: Path
    tensor: Tensor
    value: float
    argument: str
    owner: Any


class Recipe:
    """A call by keywords. Its `arguments` hold plain numbers for the tensors that require gradients."""

    def __init__(self, make: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
        self.make = make
        self.arguments: dict[str, Any] = plain(arguments)
        self._trainable = [(path, part) for path, part in _parts(arguments) if _requires_grad(part)]

    def parameters(self, owner: Any) -> Iterator[Parameter]:
        """The parameters of `owner`, which this made, and of the laws that it was made of."""
        for path, tensor in self._trainable:
            for index in np.ndindex(*tensor.shape):
                value = _at(self.arguments, path + index)
                yield Parameter(path + index, tensor[index], value, path[0], owner)
        for path, part in _parts(self.arguments):
            if (recipe := getattr(part, "recipe", None)) is not None:
                yield from (inner._replace(path=path + inner.path) for inner in recipe.parameters(part))

    def as_given(self, argument: str) -> Any:
        """One argument, with the user's tensors in their places."""
        arguments = self.arguments
        for path, tensor in self._trainable:
            arguments = _replaced(arguments, path, tensor)
        return arguments[argument]

    def with_value(self, path: Path, value: Any) -> Any:
        """What the call makes with another value there."""
        return self.make(**_replaced(self.arguments, path, value))

    def __getstate__(self) -> dict[str, Any]:
        """The state without the tensors, since one in a graph cannot be copied."""
        return self.__dict__ | {"_trainable": []}


def plain(given: Any) -> Any:
    """`given` with Python's numbers for each scalar tensor in it, and for each that requires gradients."""
    if isinstance(given, Tensor):
        return given.tolist() if given.requires_grad or not given.ndim else given
    if isinstance(given, Mapping):
        return {key: plain(part) for key, part in given.items()}
    return [*map(plain, given)] if is_list_of_parts(given) else given


def _requires_grad(given: Any) -> bool:
    return isinstance(given, Tensor) and given.requires_grad


def _parts(given: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if isinstance(given, Mapping) or is_list_of_parts(given):
        for key, part in given.items() if isinstance(given, Mapping) else enumerate(given):
            if _requires_grad(key):
                raise TypeError(f"The keys of {path[0]} cannot be trained. Give them as plain numbers.")
            yield from _parts(part, (*path, key))
    else:
        yield path, given


def _at(given: Any, path: Path) -> Any:
    return _at(given[path[0]], path[1:]) if path else given


def _replaced(given: Any, path: Path, value: Any) -> Any:
    if not path:
        return value
    if hasattr(given, "recipe"):
        return given.recipe.with_value(path, value)
    changed: Any = dict(given) if isinstance(given, Mapping) else list(given)
    changed[path[0]] = _replaced(given[path[0]], path[1:], value)
    return changed
