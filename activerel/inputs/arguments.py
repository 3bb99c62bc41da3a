"""Checking the arguments by which a marginal is stated."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from activerel._checks import check_between
from activerel.inputs.base import Transform, as_number
from activerel.inputs.quantiles import Quantiles

Given = float | None
GivenQuantiles = Mapping[float, float] | None
Arguments = dict[str, Any]

FORMS = ("mean std", "mean cov", "quantiles")
"""The ways to state any law of two parameters."""
_SIGNED = ("mean", "loc", "lower", "mode", "upper")


def checked(law: str, forms: tuple[str, ...], **arguments: Any) -> Arguments:
    """The arguments that were given, as floats or `Quantiles`, if they make up one of the `forms`."""
    given = {name: as_number(value) for name, value in arguments.items() if value is not None}
    if not any(set(form.split()) == set(given) for form in forms):
        wanted = ", or ".join(form.replace(" ", " and ") for form in forms)
        raise ValueError(f"{law} needs {wanted}; got {', '.join(given) or 'nothing'}.")
    if "quantiles" in given:
        return {"quantiles": Quantiles.checked(law, given["quantiles"])}
    for name, value in given.items():
        check_between(f"{law}: {name}", value, low=-math.inf if name in _SIGNED else 0)
    return {name: float(value) for name, value in given.items()}


def moments(law: str, given: Arguments, positive: bool = False) -> tuple[float, float]:
    mean = given["mean"]
    if positive and mean <= 0:
        raise ValueError(f"{law}: mean must be above 0, got {mean:g}. It is the mean of the variable itself.")
    if "cov" in given and mean == 0:
        raise ValueError(f"{law}: cov is std over the mean, so it says nothing when mean=0; give std.")
    return mean, given["std"] if "std" in given else given["cov"] * abs(mean)


def interval(law: str, given: Arguments) -> tuple[float, float]:
    lower, upper = given["lower"], given["upper"]
    if lower >= upper:
        raise ValueError(f"{law}: lower={lower:g} must be below upper={upper:g}.")
    return lower, upper


def location_and_scale(
    law: str, given: Arguments, family: Callable[..., Transform], unit: tuple[float, float], *shapes: float
) -> tuple[float, float]:
    """From any of their forms. `unit` is the mean and deviation at a location of zero and a scale of one."""
    if "quantiles" in given:
        return given["quantiles"].location_and_scale(family, *shapes)
    if "loc" in given:
        return given["loc"], given["scale"]
    mean, std = moments(law, given)
    scale = std / unit[1]
    return mean - unit[0] * scale, scale
