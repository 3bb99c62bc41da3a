"""A whole study in one call."""

from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm

from activerel._tensors import Device
from activerel.methods.base import Method
from activerel.problem import Problem
from activerel.study.result import Result
from activerel.study.study import Callback, Study


def estimate(
    problem: Problem,
    method: str | Method = "auto",
    *,
    budget: int = 500,
    rtol: float = 0.1,
    q: int = 1,
    seed: int | None = None,
    data: tuple[Any, Any] | None = None,
    on_crash: str = "unknown",
    device: Device = None,
    callbacks: Iterable[Callback] = (),
    progress: bool | None = None,
) -> Result:
    """Estimate a problem's failure probability from few calls of its limit state.

    Args:
        problem: The inputs, the simulator and the failure rule.
        method: A method's name, or an object from `activerel.methods` with its own settings.
        budget: A hard cap on simulator calls.
        rtol: The wanted half-width of the 95 % interval, relative to pf.
        q: The number of points that are chosen, and passed to the limit state, at a time.
        seed: Repeats a study exactly. By default a fresh one is drawn, and kept in the result.
        data: `(X, Y)`: runs that you already have. They do not count against the budget.
        on_crash: What a crashed run means: `"fail"`, `"safe"`, `"unknown"`, or `"raise"` to stop.
        device: Where the library's own work is done. By default CUDA if there is one.
        callbacks: Functions that get the `Study` after each update. One that returns True stops it.
        progress: Whether to show a progress bar. By default only on a terminal.
    """
    study = Study(
        problem,
        method,
        budget=budget,
        rtol=rtol,
        q=q,
        seed=seed,
        data=data,
        on_crash=on_crash,
        device=device,
        callbacks=callbacks,
    )
    with tqdm(
        total=budget, unit="call", leave=False, disable=None if progress is None else not progress
    ) as bar:
        while not study.done:
            X = study.ask()
            study.tell(X, problem.evaluate(X))
            for step in study.history[-1:]:
                bar.set_postfix_str(
                    "pf {:.3g} [{:.3g}, {:.3g}]".format(step.pf, *step.interval), refresh=False
                )
            bar.update(len(X))
    return study.result()
