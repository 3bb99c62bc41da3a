"""Marginals as engineers state them. `mean`, `std` and `cov` describe the variable, never its logarithm."""

import math
from typing import Any

from scipy import optimize, special, stats

from activerel._checks import check_between
from activerel.inputs.base import ClosedForm, describe, explains_keywords
from activerel.inputs.families import (
    GumbelFamily,
    LogNormalFamily,
    NormalFamily,
    UniformFamily,
    WeibullFamily,
)
from activerel.inputs.scipy_marginal import ScipyMarginal

_EULER_GAMMA = 0.5772156649015329
Given = float | None
_POSITIVE = (0.0, math.inf)
_MOMENTS = ("mean std", "mean cov")


class Normal(ClosedForm):
    """The normal law, from `mean` and either `std` or `cov` (the deviation over the mean's size)."""

    @explains_keywords
    def __init__(self, *, mean: float, std: Given = None, cov: Given = None) -> None:
        given = _given("Normal", _MOMENTS, mean=mean, std=std, cov=cov)
        super().__init__(describe("Normal", given), NormalFamily, _moments("Normal", given))


class LogNormal(ClosedForm):
    """The lognormal law, from the `mean` and either `std` or `cov` of the variable itself."""

    @explains_keywords
    def __init__(self, *, mean: float, std: Given = None, cov: Given = None) -> None:
        given = _given("LogNormal", _MOMENTS, mean=mean, std=std, cov=cov)
        mean, std = _moments("LogNormal", given, positive=True)
        log_variance = math.log1p((std / mean) ** 2)
        parameters = math.log(mean) - log_variance / 2, math.sqrt(log_variance), 0.0
        super().__init__(describe("LogNormal", given), LogNormalFamily, parameters, _POSITIVE)


class Gumbel(ClosedForm):
    """The Gumbel law of maxima, from `mean` and either `std` or `cov`, or from `loc` and `scale`."""

    @explains_keywords
    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        loc: Given = None,
        scale: Given = None,
    ) -> None:
        given = _given("Gumbel", (*_MOMENTS, "loc scale"), mean=mean, std=std, cov=cov, loc=loc, scale=scale)
        if "mean" in given:
            mean, std = _moments("Gumbel", given)
            scale = std * math.sqrt(6) / math.pi
            parameters = mean - _EULER_GAMMA * scale, scale
        else:
            parameters = given["loc"], given["scale"]
        super().__init__(describe("Gumbel", given), GumbelFamily, parameters)


class Weibull(ClosedForm):
    """The two-parameter Weibull law, from `mean` and either `std` or `cov`, or from `shape` and `scale`."""

    @explains_keywords
    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        shape: Given = None,
        scale: Given = None,
    ) -> None:
        forms = (*_MOMENTS, "shape scale")
        given = _given("Weibull", forms, mean=mean, std=std, cov=cov, shape=shape, scale=scale)
        if "mean" in given:
            mean, std = _moments("Weibull", given, positive=True)
            shape = _weibull_shape(std / mean)
            scale = mean / math.gamma(1 + 1 / shape)
        else:
            shape, scale = given["shape"], given["scale"]
        super().__init__(describe("Weibull", given), WeibullFamily, (shape, scale, 0.0), _POSITIVE)


class Gamma(ScipyMarginal):
    """The gamma law, from `mean` and either `std` or `cov`, or from `shape` and `scale`."""

    @explains_keywords
    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        shape: Given = None,
        scale: Given = None,
    ) -> None:
        forms = (*_MOMENTS, "shape scale")
        given = _given("Gamma", forms, mean=mean, std=std, cov=cov, shape=shape, scale=scale)
        if "mean" in given:
            mean, std = _moments("Gamma", given, positive=True)
            shape, scale = (mean / std) ** 2, std**2 / mean
        else:
            shape, scale = given["shape"], given["scale"]
        super().__init__(describe("Gamma", given), stats.gamma(shape, scale=scale))


class Beta(ScipyMarginal):
    """The beta law on `[lower, upper]`, from `mean` and either `std` or `cov`, or from `alpha` and `beta`."""

    @explains_keywords
    def __init__(
        self,
        *,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
        alpha: Given = None,
        beta: Given = None,
        lower: float = 0.0,
        upper: float = 1.0,
    ) -> None:
        given = _given("Beta", (*_MOMENTS, "alpha beta"), mean=mean, std=std, cov=cov, alpha=alpha, beta=beta)
        given |= _given("Beta", ("lower upper",), lower=lower, upper=upper)
        lower, upper = _interval("Beta", given)
        if "mean" in given:
            mean, std = _moments("Beta", given)
            if not lower < mean < upper:
                raise ValueError(f"Beta: mean={mean:g} must lie between lower={lower:g} and upper={upper:g}.")
            widest = math.sqrt((mean - lower) * (upper - mean))
            if std >= widest:
                raise ValueError(
                    f"Beta: with mean={mean:g} on [{lower:g}, {upper:g}], std must be below {widest:g}, "
                    f"got {std:g}."
                )
            weight = ((widest / std) ** 2 - 1) / (upper - lower)
            alpha, beta = weight * (mean - lower), weight * (upper - mean)
        else:
            alpha, beta = given["alpha"], given["beta"]
        super().__init__(describe("Beta", given), stats.beta(alpha, beta, lower, upper - lower))
        self.support = lower, upper  # SciPy's `lower + width` may round past `upper`


class Uniform(ClosedForm):
    """The uniform law, from `lower` and `upper`, or from `mean` and either `std` or `cov`."""

    @explains_keywords
    def __init__(
        self,
        *,
        lower: Given = None,
        upper: Given = None,
        mean: Given = None,
        std: Given = None,
        cov: Given = None,
    ) -> None:
        forms = ("lower upper", *_MOMENTS)
        given = _given("Uniform", forms, lower=lower, upper=upper, mean=mean, std=std, cov=cov)
        if "mean" in given:
            mean, std = _moments("Uniform", given)
            support = mean - math.sqrt(3) * std, mean + math.sqrt(3) * std
        else:
            support = _interval("Uniform", given)
        super().__init__(describe("Uniform", given), UniformFamily, support, support)


class Exponential(ClosedForm):
    """The exponential law, from its `mean` or its `rate`."""

    @explains_keywords
    def __init__(self, *, mean: Given = None, rate: Given = None) -> None:
        given = _given("Exponential", ("mean", "rate"), mean=mean, rate=rate)
        scale = given["mean"] if "mean" in given else 1 / given["rate"]
        check_between("Exponential: mean", scale, low=0)
        super().__init__(describe("Exponential", given), WeibullFamily, (1.0, scale, 0.0), _POSITIVE)


def as_number(value: Any) -> Any:
    """The Python number in a scalar tensor or array, such as `data.mean()`; anything else as it is."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _given(law: str, forms: tuple[str, ...], **arguments: float | None) -> dict[str, float]:
    """The arguments that were given, as floats, once they are seen to make up one of the `forms`."""
    given = {name: as_number(value) for name, value in arguments.items() if value is not None}
    if not any(set(form.split()) == set(given) for form in forms):
        wanted = ", or ".join(form.replace(" ", " and ") for form in forms)
        raise ValueError(f"{law} needs {wanted}; got {', '.join(given) or 'nothing'}.")
    for name, value in given.items():
        signed = name in ("mean", "loc", "lower", "upper")
        check_between(f"{law}: {name}", value, low=-math.inf if signed else 0)
    return {name: float(value) for name, value in given.items()}


def _moments(law: str, given: dict[str, float], positive: bool = False) -> tuple[float, float]:
    mean = given["mean"]
    if positive and mean <= 0:
        raise ValueError(f"{law}: mean must be above 0, got {mean:g}. It is the mean of the variable itself.")
    if "cov" in given and mean == 0:
        raise ValueError(f"{law}: cov is std over the mean, so it says nothing when mean=0; give std.")
    return mean, given["std"] if "std" in given else given["cov"] * abs(mean)


def _interval(law: str, given: dict[str, float]) -> tuple[float, float]:
    lower, upper = given["lower"], given["upper"]
    if lower >= upper:
        raise ValueError(f"{law}: lower={lower:g} must be below upper={upper:g}.")
    return lower, upper


def _weibull_shape(cov: float) -> float:
    if not 1e-5 <= cov <= 1e5:
        raise ValueError(f"Weibull: std over mean must lie between 1e-5 and 1e5, got {cov:g}.")

    def excess(log_shape: float) -> float:
        power = math.exp(-log_shape)
        return special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) - math.log1p(cov**2)

    return math.exp(optimize.brentq(excess, -4, 13, xtol=1e-14))
