"""Rare failure probabilities from a few dozen simulator runs.

Names load on first use, so that the command line starts without waiting for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from activerel import acquisition, copulas, estimators, methods, models, simulators, test_functions
    from activerel.design import DesignProblem, DesignResult, optimize
    from activerel.inputs import (
        GEV,
        Beta,
        Discrete,
        Empirical,
        Exponential,
        Gamma,
        Gumbel,
        GumbelMin,
        Inputs,
        LogNormal,
        Mixture,
        Normal,
        RandomField,
        Triangular,
        Truncated,
        Uniform,
        Weibull,
    )
    from activerel.problem import Problem
    from activerel.report import plots, save_report
    from activerel.study import (
        Curve,
        FormResult,
        Quantile,
        Region,
        Result,
        Status,
        Step,
        Study,
        estimate,
        estimate_curve,
        estimate_quantile,
        form,
        load_result,
    )
    from activerel.study.loop import correct

__version__ = "0.2.0"

__all__ = [
    "GEV",
    "Beta",
    "Curve",
    "DesignProblem",
    "DesignResult",
    "Discrete",
    "Empirical",
    "Exponential",
    "FormResult",
    "Gamma",
    "Gumbel",
    "GumbelMin",
    "Inputs",
    "LogNormal",
    "Mixture",
    "Normal",
    "Problem",
    "Quantile",
    "RandomField",
    "Region",
    "Result",
    "Status",
    "Step",
    "Study",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
    "acquisition",
    "copulas",
    "correct",
    "estimate",
    "estimate_curve",
    "estimate_quantile",
    "estimators",
    "form",
    "load_result",
    "methods",
    "models",
    "optimize",
    "plots",
    "save_report",
    "simulators",
    "test_functions",
]

_SUBPACKAGES = {"acquisition", "copulas", "estimators", "methods", "models", "simulators", "test_functions"}
# The report comes last, so that only its own names load matplotlib.
_HOMES = ("inputs", "problem", "study", "design", "report")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"{__name__}.{home}")
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
