"""Marginals as engineers state them. `mean`, `std` and `cov` describe the variable, never its logarithm.

A law of two parameters also takes `quantiles`, such as `{0.05: 24, 0.5: 30}`, in place of all those.
"""

import math

from scipy import optimize, special, stats

from activerel._checks import check_between
from activerel.inputs.arguments import (
    FORMS,
    Given,
    GivenQuantiles,
    checked,
    interval,
    location_and_scale,
    moments,
)
from activerel.inputs.base import ClosedForm, explains_keywords
from activerel.inputs.descriptions import describe
from activerel.inputs.families import (
    GumbelMinFamily,
    LogNormalFamily,
    NormalFamily,
    TriangularFamily,
    UniformFamily,
    WeibullFamily,
)
from activerel.inputs.scipy_marginal import ScipyMarginal

_POSITIVE = (0.0, math.inf)


class Normal(ClosedForm):
    """The normal law, from `mean` and either `std` or `cov` (the deviation over the mean's size)."""

    @explains_keywords
    def __init__(
        self, *, mean: Given = None, std: Given = None, cov: Given = None, quantiles: GivenQuantiles = None
    ) -> None:
        given = checked("Normal", FORMS, mean=mean, std=std, cov=cov, quantiles=quantiles)
        super().__init__(
            describe("Normal", given), NormalFamily, location_and_scale("Normal", given, NormalFamily, (0, 1))
        )


STANDARD_NORMAL = Normal(mean=0, std=1)


class LogNormal(ClosedForm):
    """The lognormal law, from the `mean` and either `std` or `cov` of the variable itself."""

    @explains_keywords
    def __init__(
        self, *, mean: Given = None, std: Given = None, cov: Given = None, quantiles: GivenQuantiles = None
    ) -> None:
        given = checked("LogNormal", FORMS, mean=mean, std=std, cov=cov, quantiles=quantiles)
        if "quantiles" in given:
            parameters = given["quantiles"].logarithms().location_and_scale(NormalFamily)
        else:
            mean, std = moments("LogNormal", given, positive=True)
            log_variance = math.log1p((std / mean) ** 2)
            parameters = math.log(mean) - log_variance / 2, math.sqrt(log_variance)
        super().__init__(describe("LogNormal", given), LogNormalFamily, (*parameters, 0.0), _POSITIVE)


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
        quantiles: GivenQuantiles = None,
    ) -> None:
        forms = (*FORMS, "shape scale")
        given = checked(
            "Weibull", forms, mean=mean, std=std, cov=cov, shape=shape, scale=scale, quantiles=quantiles
        )
        if "mean" in given:
            mean, std = moments("Weibull", given, positive=True)
            shape = _weibull_shape(std / mean)
            scale = mean / math.gamma(1 + 1 / shape)
        elif "quantiles" in given:
            log_scale, per_shape = given["quantiles"].logarithms().location_and_scale(GumbelMinFamily)
            shape, scale = 1 / per_shape, math.exp(log_scale)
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
        quantiles: GivenQuantiles = None,
    ) -> None:
        forms = (*FORMS, "shape scale")
        given = checked(
            "Gamma", forms, mean=mean, std=std, cov=cov, shape=shape, scale=scale, quantiles=quantiles
        )
        if "mean" in given:
            mean, std = moments("Gamma", given, positive=True)
            shape, scale = (mean / std) ** 2, std**2 / mean
        elif "quantiles" in given:
            shape, scale = given["quantiles"].gamma()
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
        quantiles: GivenQuantiles = None,
    ) -> None:
        given = checked(
            "Beta",
            (*FORMS, "alpha beta"),
            mean=mean,
            std=std,
            cov=cov,
            alpha=alpha,
            beta=beta,
            quantiles=quantiles,
        )
        given |= checked("Beta", ("lower upper",), lower=lower, upper=upper)
        lower, upper = interval("Beta", given)
        if "mean" in given:
            mean, std = moments("Beta", given)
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
        elif "quantiles" in given:
            alpha, beta = given["quantiles"].beta(lower, upper)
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
        quantiles: GivenQuantiles = None,
    ) -> None:
        forms = ("lower upper", *FORMS)
        given = checked(
            "Uniform", forms, lower=lower, upper=upper, mean=mean, std=std, cov=cov, quantiles=quantiles
        )
        if "mean" in given:
            mean, std = moments("Uniform", given)
            support = mean - math.sqrt(3) * std, mean + math.sqrt(3) * std
        elif "quantiles" in given:
            lower, width = given["quantiles"].location_and_scale(UniformFamily)
            support = lower, lower + width
        else:
            support = interval("Uniform", given)
        super().__init__(describe("Uniform", given), UniformFamily, support, support)


class Triangular(ClosedForm):
    """The triangular law from `lower` to `upper`, whose density peaks at `mode`. That may be either end."""

    @explains_keywords
    def __init__(self, *, lower: Given = None, mode: Given = None, upper: Given = None) -> None:
        given = checked("Triangular", ("lower mode upper",), lower=lower, mode=mode, upper=upper)
        (lower, upper), mode = interval("Triangular", given), given["mode"]
        if not lower <= mode <= upper:
            raise ValueError(f"Triangular: mode={mode:g} must lie from lower={lower:g} to upper={upper:g}.")
        super().__init__(
            describe("Triangular", given), TriangularFamily, (lower, mode, upper), (lower, upper)
        )


class Exponential(ClosedForm):
    """The exponential law, from its `mean` or its `rate`."""

    @explains_keywords
    def __init__(self, *, mean: Given = None, rate: Given = None) -> None:
        given = checked("Exponential", ("mean", "rate"), mean=mean, rate=rate)
        scale = given["mean"] if "mean" in given else 1 / given["rate"]
        check_between("Exponential: mean", scale, low=0)
        super().__init__(describe("Exponential", given), WeibullFamily, (1.0, scale, 0.0), _POSITIVE)


def _weibull_shape(cov: float) -> float:
    if not 1e-5 <= cov <= 1e5:
        raise ValueError(f"Weibull: std over mean must lie between 1e-5 and 1e5, got {cov:g}.")

    def excess(log_shape: float) -> float:
        power = math.exp(-log_shape)
        return special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) - math.log1p(cov**2)

    return math.exp(optimize.brentq(excess, -4, 13, xtol=1e-14))
