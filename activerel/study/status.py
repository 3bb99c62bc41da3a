"""From a method's assessment to a status and warnings. The same rules hold for every method."""

from collections.abc import Mapping
from dataclasses import replace

from activerel.data import Dataset
from activerel.estimators.posterior import PfEstimate
from activerel.stopping.base import Assessment
from activerel.stopping.exploration import NEGLIGIBLE_PF
from activerel.study.result import Status

_SUSPICIOUS_PF = 0.75

_UNSETTLED = (
    "The budget ran out before the method was sure. pf may be too high or too low, even beyond the interval, "
    "and the regions and main inputs may be wrong. Raise the budget, and keep the directory or pass these "
    "runs as data: none is repeated."
)
_SPLIT_THE_OUTPUT = (
    " If the output is the least or largest of several margins, return them all and set system=, which saves "
    "the default method many runs."
)


def judge(
    assessment: Assessment, runs: Dataset, rtol: float, ended: bool, if_crashes_are_safe: PfEstimate | None
) -> tuple[Assessment, Status]:
    """The answer to report, with its warnings complete, and its status."""
    settled = assessment.done and assessment.trusted and assessment.half_width <= rtol
    limited_by_crashes = False
    if if_crashes_are_safe is not None:
        low, high = assessment.interval
        gap_matters = assessment.pf - if_crashes_are_safe.pf > rtol * assessment.pf
        if gap_matters:
            # This end then rests on the crash classifier, whose own doubt is only approximate.
            high = min(max(high, (1 + rtol / 2) * assessment.pf), 1.0)
        assessment = replace(assessment, interval=(min(low, if_crashes_are_safe.interval[0]), high))
        limited_by_crashes = assessment.half_width > rtol and (settled or gap_matters)

    warnings = []
    if not ended:
        status = Status.RUNNING
    elif limited_by_crashes and if_crashes_are_safe is not None:
        status = Status.LIMITED_BY_CRASHES
        warnings.append(
            f"pf is {assessment.pf:.3e} if the simulator crashes because the system fails, and "
            f"{if_crashes_are_safe.pf:.3e} if it is safe there. The interval spans both. Repair the "
            "simulator, or say which holds with on_crash='fail' or 'safe'."
        )
    elif not len(runs.failures):
        status = Status.NO_FAILURE_FOUND
        # A model can claim 1e-50, but no search went that far.
        assessment = replace(assessment, interval=(0.0, max(assessment.interval[1], NEGLIGIBLE_PF)))
        warnings.append(
            f"None of the {len(runs)} runs failed. That does not show that failure is impossible. Check the "
            "threshold and the side that fails; if you know of a failing point, pass its run as data."
        )
    elif settled:
        status = Status.CONVERGED
    else:
        status = Status.BUDGET_EXHAUSTED
        if not assessment.done:
            warnings.append(_UNSETTLED + _SPLIT_THE_OUTPUT * (runs.margins.shape[-1] == 1))
    if assessment.pf > _SUSPICIOUS_PF and ended:
        warnings.append(
            "Most inputs fail. If you did not expect that, check `fails`, `threshold` and the units, and "
            "that each mean and std describes the variable itself, not its logarithm."
        )
    return replace(assessment, warnings=(*warnings, *assessment.warnings)), status


def crash_warnings(
    causes: Mapping[int, str], n_runs: int, n_open: int, n_counted: int, on_crash: str
) -> tuple[str, ...]:
    """How many runs crashed and how they were read.

    `n_open` of them are at places with no output, and the method was shown `n_counted` of those.
    """
    if not causes:
        return ()
    first = next(iter(causes.values())).partition("\n")[0]
    words = (
        f"{len(causes)} of the {n_runs} runs crashed; their outputs are NaN. The first cause: {first:.200}"
    )
    words = words.rstrip(".") + "."
    if n_open < len(causes):
        words += (
            f" Crashes come at random: {len(causes) - n_open} of them gave an output when run again, and "
            "that output is what counts."
        )
    if n_counted < n_open:
        words += f" The figures leave out {n_open - n_counted} that have yet to be run again."
    if n_counted:
        reading = {"fail": "as failed", "safe": "as safe"}.get(
            on_crash, "as failed in pf, and both ways in the interval"
        )
        words += f" The places where the simulator crashes count {reading}."
    return (words,)
