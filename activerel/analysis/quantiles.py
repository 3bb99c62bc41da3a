"""How far the threshold must move for pf to change by a given factor."""

import math
from collections.abc import Sequence
from functools import cache

from scipy.optimize import brentq
from torch import Generator

from activerel.estimators.posterior import integrate_model
from activerel.models.interfaces import log_complement
from activerel.surrogates.surrogate import Surrogate

_COV = 0.02
# The search begins at this share of the median margin, and its step grows so many times by this factor.
_FIRST_STEP, _GROWTH, _MOST_STEPS = 0.01, 3.0, 10


def log_odds(pf: float) -> float:
    return math.log(pf) - math.log1p(-pf) if 0 < pf < 1 else math.copysign(math.inf, pf - 0.5)


def thresholds_for(surrogate: Surrogate, changes: Sequence[float], generator: Generator) -> list[float]:
    """Those at which the log odds of the posterior mean differ by so much. Infinite where there is none."""
    problem, (posterior, _, failures) = surrogate.context.problem, surrogate.joint
    estimate = integrate_model(posterior, failures, _COV, generator)
    nodes, sign = estimate.nodes, 1.0 if problem.fails == "below" else -1.0
    first = _FIRST_STEP * (float(surrogate.data.margin.abs().median()) or 1.0)

    @cache
    def odds(shift: float) -> float:
        """A positive shift makes failure likelier. All shifts share one sample, so this is smooth."""
        log_failure = surrogate.at_threshold(surrogate.level + sign * shift).joint.posterior.log_failure(
            nodes.U
        )
        is_rare = estimate.pf <= 0.5
        tail = float(
            (nodes.log_weights + (log_failure if is_rare else log_complement(log_failure))).logsumexp(0).exp()
        )
        return (1 if is_rare else -1) * log_odds(min(max(tail, 1e-300), 1 - 1e-15))

    def shift_for(change: float) -> float:
        near, far = 0.0, math.copysign(first, change)
        for _ in range(_MOST_STEPS if math.isfinite(change) else 0):
            if abs(odds(far) - odds(0.0)) >= abs(change):
                return float(brentq(lambda s: odds(s) - odds(0.0) - change, near, far, xtol=1e-4 * abs(far)))
            near, far = far, _GROWTH * far
        return math.copysign(math.inf, change)

    return [surrogate.level + sign * shift_for(change) for change in changes]
