"""Failure probabilities of a cheap limit state, or of a fitted model that stands in for it."""

from activerel.estimators.importance import importance_sampling
from activerel.estimators.monte_carlo import monte_carlo
from activerel.estimators.subset import subset_simulation
from activerel.estimators.target import Estimate

__all__ = ["Estimate", "importance_sampling", "monte_carlo", "subset_simulation"]
