"""From a method's assessment to a status and warnings. The same rules hold for every method."""

import math
from dataclasses import dataclass, replace

from activerel.analysis.input_limits import input_warnings
from activerel.data import Dataset
from activerel.estimators.posterior import PfEstimate
from activerel.problem import Problem
from activerel.stopping.base import NEGLIGIBLE_PF, Assessment
from activerel.study.planner import Planner, Stream
from activerel.study.result import Status
from activerel.study.runs import RunStore
from activerel.study.thin_slabs import with_thin_slabs

_SUSPICIOUS_PF = 0.75

_NO_ESTIMATE = "Too few distinct runs have given an output for there to be an estimate."
_UNSETTLED = (
    "The budget ran out before the method was sure. pf may be too high or too low, even beyond the interval, "
    "and the regions and main inputs may be wrong. {}Raise the budget, and keep the directory or pass these "
    "runs as data: none is repeated."
)
_ONLY_BY_SCATTER = (
    "If it is mostly the scatter that makes a run fail, no choice of inputs will show a failure, and pf "
    "rests on the scatter's assumed tail. If you can, make the source of the scatter an input."
)
_SPLIT_THE_OUTPUT = (
    " If the output is the least or largest of several margins, return them all and set system=, which saves "
    "the default method many runs."
)


@dataclass(frozen=True)
class Answer:
    """The figures of a `Result`, which a journal's last record holds too."""

    status: Status
    pf: float
    interval: tuple[float, float]
    warnings: tuple[str, ...]
    is_checked: bool = False


def final_answer(planner: Planner) -> Answer:
    """What a study reports now. The planner must be up to date.

    Once it has ended, that is the answer in its journal, until runs or options change.
    """
    if (stored := planner.store.state.lasting_result) is not None and planner.has_ended:
        figures = stored["pf"], stored["interval"], tuple(stored["warnings"]), stored["is_checked"]
        return Answer(Status(stored["status"]), *figures)
    if planner.learner is None or planner.latest is None:
        status = Status.LIMITED_BY_CRASHES if len(planner.data.crashed) else Status.BUDGET_EXHAUSTED
        status = status if planner.has_ended else Status.RUNNING
        answer = Answer(status, math.nan, (0.0, 1.0), (_NO_ESTIMATE,))
    else:
        generator = planner.generator(Stream.CONCLUDE, len(planner.store))
        state = planner.learner.conclude(planner.latest, generator)
        if planner.has_run_all and not state.done:
            state = replace(planner.learner.resampled(state, generator), done=True, best_guess=None)
        else:
            state = replace(state, done=state.done and not planner.has_runs_due)
        state = with_thin_slabs(state, generator)
        if_safe = planner.learner.if_crashes_are_safe(state, generator)
        answer = _judge(state, planner.context.rtol, planner.has_ended, if_safe)
        answer = replace(answer, warnings=answer.warnings + input_warnings(state.surrogate, generator))
    warnings = (
        answer.warnings
        + _crash_warnings(planner.store, len(planner.data.crashed))
        + _gradient_warnings(planner.data, planner.context.problem)
    )
    return replace(answer, warnings=warnings)


def _judge(state: Assessment, rtol: float, ended: bool, if_safe: PfEstimate | None) -> Answer:
    """`if_safe` is the estimate with crashes read as safe, when their meaning is not known."""
    data, pf, (low, high) = state.data, state.estimate.pf, state.estimate.interval
    settled = state.done and state.trusted and state.surrogate.trusted and state.estimate.half_width <= rtol
    limited_by_crashes = False
    if if_safe is not None:
        gap_matters, low = pf - if_safe.pf > rtol * pf, min(low, if_safe.interval[0])
        if gap_matters:
            # This end then rests on the crash classifier, whose own uncertainty is only approximate.
            high = min(max(high, (1 + rtol / 2) * pf), 1.0)
        is_wide = replace(state.estimate, interval=(low, high)).half_width > rtol
        limited_by_crashes = is_wide and (settled or gap_matters)

    warnings = []
    if not ended:
        status = Status.RUNNING
    elif limited_by_crashes and if_safe is not None:
        status = Status.LIMITED_BY_CRASHES
        warnings.append(
            f"pf is {pf:.3e} if the simulator crashes because the system fails, and {if_safe.pf:.3e} if it "
            "is safe there. The interval spans both. Repair the simulator, or say which holds with "
            "on_crash='fail' or 'safe'."
        )
    elif not len(data.failures):
        # A model can claim 1e-50, but no search went that far.
        status, low, high = Status.NO_FAILURE_FOUND, 0.0, max(high, NEGLIGIBLE_PF)
        warnings.append(
            f"None of the {len(data)} runs failed. That does not show that failure is impossible. Check the "
            "threshold and the side that fails; if you know of a failing point, pass its run as data."
        )
        if state.surrogate.context.problem.noise == "intrinsic":
            warnings.append(_ONLY_BY_SCATTER)
    else:
        status = Status.CONVERGED if settled else Status.BUDGET_EXHAUSTED
        if not state.done:
            warnings.append(_unsettled(state))
    if pf > _SUSPICIOUS_PF and ended:
        warnings.append(
            "Most inputs fail. If you did not expect that, check `fails`, `threshold` and the units, and "
            "that each mean and std describes the variable itself, not its logarithm."
        )
    warnings += [*state.warnings, *state.surrogate.warnings]
    return Answer(status, float(state.pf), (float(low), float(high)), tuple(warnings), state.is_checked)


def _unsettled(state: Assessment) -> str:
    needed, fits = state.runs_needed, state.surrogate.fits
    words = _UNSETTLED.format(f"Roughly {needed} more runs may be needed. " if needed else "")
    may_split = state.data.margins.shape[-1] == 1 and not fits[0].noise_std
    return words + _SPLIT_THE_OUTPUT if may_split else words


def _gradient_warnings(data: Dataset, problem: Problem) -> tuple[str, ...]:
    usable = 0 if data.gradients is None else int(data.gradients.isfinite().all(-1).any(-1).sum())
    if problem.gradient is None or 2 * usable >= len(data.U):
        return ()
    return (f"Only {usable} of the {len(data.U)} runs have a gradient that is finite in every input.",)


def _crash_warnings(store: RunStore, n_counted: int) -> tuple[str, ...]:
    """How many runs crashed and how they were read. The method was shown `n_counted` of them."""
    if not (causes := [run.as_entry()["cause"] for run in store.state.runs if run.crashed]):
        return ()
    first, n_open = causes[0].partition("\n")[0], store.count_open_crashes()
    words = f"{len(causes)} of the {len(store)} runs crashed; their outputs are NaN. "
    words += f"The first cause: {first:.200}".rstrip(".") + "."
    if n_open < len(causes):
        words += (
            f" Crashes come at random: {len(causes) - n_open} of them gave an output when run again, and "
            "that output is what counts."
        )
    if n_counted < n_open:
        words += f" The figures leave out {n_open - n_counted} that have yet to be run again."
    if n_counted:
        reading = {"fail": "as failed", "safe": "as safe"}.get(
            store.context.on_crash, "as failed in pf, and both ways in the interval"
        )
        words += f" The places where the simulator crashes count {reading}."
    return (words,)
