"""Failure probabilities of a cheap limit state, or of a fitted model that stands in for it."""

from activerel.estimators.bound import Bound, upper_bound
from activerel.estimators.differentiable import log_pf
from activerel.estimators.importance import importance_sampling
from activerel.estimators.plain_monte_carlo import monte_carlo
from activerel.estimators.radial import radial_importance_sampling
from activerel.estimators.regions import mixture_importance_sampling
from activerel.estimators.subset import subset_simulation
from activerel.estimators.target import Estimate
from activerel.estimators.walk import poisson_walk

__all__ = [
    "Bound",
    "Estimate",
    "importance_sampling",
    "log_pf",
    "mixture_importance_sampling",
    "monte_carlo",
    "poisson_walk",
    "radial_importance_sampling",
    "subset_simulation",
    "upper_bound",
]
