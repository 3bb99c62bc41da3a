"""Partial factors: each input's value at a design point, against its characteristic value."""

from collections.abc import Mapping
from typing import NamedTuple

from scipy.special import ndtri

from activerel._checks import check_between
from activerel._tensors import as_float64
from activerel.analysis.design_points import Region
from activerel.analysis.sensitivity import by_scores
from activerel.inputs import RandomField
from activerel.models.transforms import gradients
from activerel.surrogates.surrogate import Surrogate


class PartialFactor(NamedTuple):
    """As in the Eurocodes, a load is multiplied by its factor, and a resistance is divided by it."""

    is_resistance: bool
    characteristic: float
    design: float

    @property
    def value(self) -> float:
        return self.characteristic / self.design if self.is_resistance else self.design / self.characteristic

    @property
    def is_defined(self) -> bool:
        return self.characteristic * self.design > 0


def resistances(surrogate: Surrogate, region: Region) -> dict[str, bool]:
    """By column: whether more of it is safer at the design point. With no slope, whether it is low there."""
    space, names = surrogate.context.space, surrogate.context.problem.inputs.names
    U = space.to_standard(as_float64([[*region.point.values()]], surrogate.context.device))
    slopes = by_scores(gradients(surrogate.predictor, U), U, space)[0]
    return dict(zip(names, (slopes.where(slopes != 0, -space.scores(U)[0]) > 0).tolist(), strict=True))


def partial_factors(
    surrogate: Surrogate, region: Region, characteristic: Mapping[str, float]
) -> dict[str, PartialFactor]:
    if not isinstance(characteristic, Mapping):
        raise TypeError(
            f"characteristic must be a dict from names to probabilities, such as {{'R': 0.05}}; got "
            f"{characteristic!r:.60}."
        )
    inputs, roles, factors = surrogate.context.problem.inputs, resistances(surrogate, region), {}
    for name, probability in characteristic.items():
        if isinstance(law := inputs.law_of(name), RandomField):
            raise ValueError(f"{name!r} is a field, so it has no one design value.")
        if law.is_constant:
            raise ValueError(f"{name!r} is a constant, so it has no partial factor.")
        check_between(f"The probability below the characteristic value of {name!r}", probability, 0, 1)
        value = float(law.from_standard(as_float64(ndtri(probability))))
        factors[name] = PartialFactor(roles[name], value, region.point[name])
    return factors
