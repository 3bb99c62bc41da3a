"""Checking a finished study against the simulator."""

from typing import Any

from activerel._checks import check_count
from activerel.methods.correction import Correction
from activerel.stopping.correction_sample import DEFENSIVE_SHARE
from activerel.study.loop import estimate
from activerel.study.result import Result


def correct(
    result: Result,
    budget: int,
    *,
    cov: float | None = None,
    defensive_share: float = DEFENSIVE_SHARE,
    **options: Any,
) -> Result:
    """Spend more simulator runs on a study, for an estimate that is unbiased even if its surrogate is wrong.

    The new result holds the old runs and the new ones. Its `n_calls` counts the new ones alone, and its
    interval rests on them and not on the surrogate's own idea of its error. It cannot allow for a separate
    failure region that no run has met; a warning says when such a region could easily have escaped.

    Args:
        result: From `estimate` or `Study.result`, with any method.
        budget: The number of simulator runs to spend. A few hundred give one per cent on a good surrogate.
        cov: Stop earlier, at this coefficient of variation. That trades a slight bias for fewer runs.
        defensive_share: The share of the runs that go where the surrogate sees no reason to look.
        options: Passed to `estimate`, such as `q`, `seed` and `rtol`. `on_crash` and `device` default to the
            study's own.
    """
    check_count("budget", budget)
    method = Correction(result=result, checks=budget, cov=cov, defensive_share=defensive_share)
    for name in {"problem", "method", "data"} & options.keys():
        raise TypeError(f"correct() takes no {name}: it goes on from the result's own.")
    options.setdefault("on_crash", result.on_crash)
    options.setdefault("device", method.result.surrogate.data.U.device)
    return estimate(result.problem, method, budget=budget, data=(result.X, result.Y), **options)
