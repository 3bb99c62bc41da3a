"""What a marginal is, and the two ways in which one gets its transforms."""

import functools
import inspect
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar, cast

import torch
from torch import Tensor

from activerel._tensors import as_float64
from activerel.inputs.tails import log_phi

Init = TypeVar("Init", bound=Callable[..., None])


class Transform(Protocol):
    """An increasing map from standard normal values, entry by entry, and the density that it gives."""

    def from_standard(self, u: Tensor) -> Tensor: ...

    def to_standard(self, x: Tensor) -> Tensor: ...

    def log_prob(self, x: Tensor) -> Tensor: ...


class Marginal(ABC):
    """The law of one input. Its methods take float64 tensors of points in the support."""

    support: tuple[float, float] = (-math.inf, math.inf)
    # Studies on disk compare these, so a description holds what was given and nothing that is computed.
    description: str

    @abstractmethod
    def from_standard(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def to_standard(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def log_prob(self, x: Tensor) -> Tensor: ...

    @property
    def interior(self) -> tuple[float, float]:
        """The support without its finite edges, which have no image in standard space."""
        lower, upper = self.support
        tiny = sys.float_info.min
        return (
            lower if math.isinf(lower) else max(math.nextafter(lower, upper), lower + tiny),
            upper if math.isinf(upper) else min(math.nextafter(upper, lower), upper - tiny),
        )

    def __repr__(self) -> str:
        return self.description


def explains_keywords(init: Init) -> Init:
    """For a marginal's constructor: a wrong call is told the arguments that it takes."""
    names = list(inspect.signature(init).parameters)[1:]

    @functools.wraps(init)
    def checked(self: Marginal, *values: object, **keywords: object) -> None:
        unknown = [name for name in keywords if name not in names]
        if values or unknown:
            family = type(self).__name__
            fault = f"has no argument {unknown[0]!r}" if unknown else "takes keyword arguments only"
            raise TypeError(
                f"{family} {fault}. Write {family}({names[0]}=..., {names[1]}=...); "
                f"its arguments are {', '.join(names)}."
            )
        init(self, **keywords)

    return cast(Init, checked)


def as_number(value: Any) -> Any:
    """The Python number in a scalar tensor or array, such as `data.mean()`; anything else as it is."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def describe(name: str, arguments: Mapping[str, object]) -> str:
    return f"{name}({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"


class ClosedForm(Marginal):
    """A member of one of the families in `families.py`."""

    def __init__(
        self,
        description: str,
        family: Callable[..., Transform],
        parameters: tuple[float, ...],
        support: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        self.description = description
        self.family = family
        self.parameters = parameters
        self.support = support

    def _on(self, device: torch.device) -> Transform:
        return self.family(*as_float64(self.parameters, device))

    def from_standard(self, u: Tensor) -> Tensor:
        return self._on(u.device).from_standard(u)

    def to_standard(self, x: Tensor) -> Tensor:
        return self._on(x.device).to_standard(x)

    def log_prob(self, x: Tensor) -> Tensor:
        return self._on(x.device).log_prob(x)


class Numerical(Marginal):
    """A marginal whose transforms autograd cannot follow. Their slope is known: a ratio of densities."""

    @abstractmethod
    def _from_standard(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def _to_standard(self, x: Tensor) -> Tensor: ...

    def from_standard(self, u: Tensor) -> Tensor:
        return _DensityRatio.apply(
            u, lambda u: self._from_standard(u).clamp(*self.interior), log_phi, self.log_prob
        )

    def to_standard(self, x: Tensor) -> Tensor:
        return _DensityRatio.apply(x, self._to_standard, self.log_prob, log_phi)


class _DensityRatio(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, source: Tensor, move: Any, log_source: Any, log_image: Any) -> Tensor:
        image = move(source)
        ctx.save_for_backward(source, image)
        ctx.log_densities = log_source, log_image
        return image

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        source, image = ctx.saved_tensors
        log_source, log_image = ctx.log_densities
        slope = (log_source(source) - log_image(image)).exp()
        # Where a density has underflowed the map is flat to float64.
        return grad * slope.nan_to_num(nan=0.0, posinf=0.0), None, None, None
