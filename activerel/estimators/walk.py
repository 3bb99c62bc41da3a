"""The Poisson-walk estimator: Walter's moving particles, as in section 2.2 of Perrin (2021)."""

import math
import warnings

from botorch.models.model import Model

from activerel._checks import check_count
from activerel._tensors import Device
from activerel.estimators.target import Estimate, Margin, lognormal_interval, seeded
from activerel.estimators.walk_process import FEWEST_WALKS, ideal_cov, run_walks
from activerel.problem import Problem

_PATIENCE = 500


def poisson_walk(
    problem: Problem,
    *,
    walks: int = 2000,
    moves: int = 20,
    model: Model | None = None,
    seed: int | None = None,
    device: Device = None,
) -> Estimate:
    """`(1 - 1 / walks)^M`, where `M` counts the steps that decreasing random walks take to reach failure.

    `M` is Poisson, so the squared coefficient of variation is `pf^(-1 / walks) - 1`, and the cost grows with
    `-log(pf)`. The reported one is raised where the walks' ancestry shows that they mixed poorly. It cannot
    allow for a failure region that no walk reaches.

    Walks are cut short below a probability of 1e-20, or on a plateau that they cannot leave. The estimate
    is then too high, its interval starts at zero, and a warning says so.

    Args:
        problem: Its limit state must be cheap, unless `model` is given.
        walks: The number of walks.
        moves: Metropolis steps for each step of a walk.
        model: A BoTorch model over physical inputs whose mean replaces the limit state.
    """
    check_count("walks", walks, minimum=FEWEST_WALKS)
    check_count("moves", moves)
    margin, generator = Margin(problem, model), seeded(seed, device)
    walked = run_walks(
        lambda U, _: margin(U), 1, margin.dim, generator, walks=walks, moves=moves, patience=_PATIENCE
    )
    pf = (1 - 1 / walks) ** int(walked.counts)
    cov = max(ideal_cov(pf, walks), math.sqrt(float(walked.coalescence)))
    low, high = lognormal_interval(pf, cov)
    if walked.capped:
        warnings.warn(
            f"The walks were cut short before all of them failed, so pf = {pf:.3g} errs upwards. Either "
            "failure is negligible, or the limit state has a plateau; one that slopes towards failure helps.",
            RuntimeWarning,
            stacklevel=2,
        )
        return Estimate(pf, math.inf, (0.0, high), margin.n_evaluations)
    # The rule of three, for when every first draw fails.
    return Estimate(pf, cov, (min(low, 1 - 3 / walks), high), margin.n_evaluations)
