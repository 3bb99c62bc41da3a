"""What a study found."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

from botorch.models.model import Model
from scipy.special import ndtri
from torch import Tensor

from activerel._checks import check_seed
from activerel._tensors import make_generator, no_autograd
from activerel._text import labelled
from activerel.analysis.design_points import Analysis, Region, analyse_failures
from activerel.data import HIGH_DIMENSION
from activerel.estimators.bound import Bound, bound_by_draws, bound_of_posterior
from activerel.problem import Problem
from activerel.storage.journal import strict_json
from activerel.surrogates.builder import Surrogate


class Status(StrEnum):
    """Why a study ended. Only `converged` says that the wanted precision was reached."""

    CONVERGED = "converged"
    BUDGET_EXHAUSTED = "budget_exhausted"
    NO_FAILURE_FOUND = "no_failure_found"
    LIMITED_BY_CRASHES = "limited_by_crashes"
    RUNNING = "running"


# Above this, failure is the rule, and nothing can be said to drive it.
_NEARLY_CERTAIN = 0.999

_RISK_NOT_MET = (
    "The checks against the simulator raised the bound to the upper end of the interval. That leaves a risk "
    "of 2.5 %, which is more than alpha and beta ask for."
)

_MEANINGS = {
    Status.CONVERGED: "the interval is as narrow as was asked",
    Status.BUDGET_EXHAUSTED: "stopped before the answer was settled",
    Status.NO_FAILURE_FOUND: "no run failed, so the figures are an extrapolation",
    Status.LIMITED_BY_CRASHES: "the answer depends on what the crashed runs mean",
    Status.RUNNING: "the study is not finished",
}


@dataclass(frozen=True)
class Step:
    """The answer as it stood after `n_calls` simulator calls, with the method's own figures."""

    n_calls: int
    pf: float
    interval: tuple[float, float]
    diagnostics: Mapping[str, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The answer, how sure it is, and everything that it rests on.

    Attributes:
        pf: The failure probability. NaN until the initial design has been run.
        interval: A 95 % interval for surrogate and sampling error together, given the model.
        status: Why the study ended.
        warnings: What the reader should know, in plain words.
        n_calls: The runs told to the study. Those passed as `data` are not counted.
        X: `n x d` physical points of all the runs, in the order that the study got them.
        Y: Their `n` outputs, or `n x m` for a system. NaN marks a crash.
        gradients: `n x d`, or `n x m x d` for a system, with NaN where a run had none. None if none had.
        history: One `Step` for each time that the model was updated.
        problem: The problem that was solved.
        method: The method's name.
        seed: The seed that repeats the study.
        on_crash: How crashed runs were read.
        crashes: The cause of each crash, by its row in `X`.
        is_checked: Whether the interval rests on checks against the simulator. Not public.
        surrogate: The posterior behind pf, with its runs. Not public: use `model`.
    """

    pf: float
    interval: tuple[float, float]
    status: Status
    warnings: tuple[str, ...]
    n_calls: int
    X: Tensor = field(repr=False)
    Y: Tensor = field(repr=False)
    gradients: Tensor | None = field(default=None, repr=False)
    history: tuple[Step, ...] = field(repr=False)
    problem: Problem = field(repr=False)
    method: str
    seed: int
    on_crash: str = field(repr=False)
    crashes: Mapping[int, str] = field(repr=False)
    is_checked: bool = field(repr=False)
    surrogate: Surrogate | None = field(repr=False)
    _bounds: dict[tuple[float, float, int], Bound] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    @no_autograd()
    def model(self) -> Model | None:
        """A BoTorch model of the output over physical inputs, built on first use. None until there is one."""
        return None if self.surrogate is None else self.surrogate.build_model()

    @property
    def reliability_index(self) -> float:
        """The generalised index, `-Phi^-1(pf)`."""
        return 0.0 - float(ndtri(self.pf))

    @property
    def noise_std(self) -> tuple[float, ...]:
        """For each output, the deviation of its scatter near failure; zero if the method found none."""
        return () if self.surrogate is None else tuple(fit.noise_std for fit in self.surrogate.fits)

    @property
    def regions(self) -> tuple[Region, ...]:
        """The separate failure regions of the model, largest first. Empty until a run has failed."""
        return self._analysis.regions

    @property
    def importance(self) -> dict[str, float]:
        """Each input's share in bringing failure about; they sum to one. Empty until a run has failed."""
        return dict(self._analysis.importance)

    @property
    def governing_outputs(self) -> dict[str | int, float]:
        """Of a system: the share of pf that each output decides, largest first, by its name or its column.

        Those below 0.1 % are left out. Empty until a run has failed.
        """
        names, shares = self.problem.labels.outputs, self._analysis.outputs if self.problem.system else {}
        return {names[column] if names else column: share for column, share in shares.items()}

    @cached_property
    def _analysis(self) -> Analysis:
        surrogate = self.surrogate
        if surrogate is None or not len(surrogate.data.failures) or not 0 < self.pf < _NEARLY_CERTAIN:
            return Analysis((), {}, {})
        generator = make_generator(self.seed, device=surrogate.data.U.device)
        return analyse_failures(surrogate, generator)

    def upper_bound(self, alpha: float = 0.1, beta: float = 0.1, seed: int | None = None) -> float:
        """Perrin's bound, with no further simulator call. It holds given the Gaussian-process model.

        With confidence `1 - beta`, the model gives `pf <= bound` a probability of at least `1 - alpha`.
        The seed is the study's unless one is given.

        Checks against the simulator, by `correct` or `"metaal-ois"`, may refute the model without changing
        it. After them, the bound is never below the upper end of the interval.
        """
        return float(self.bound_details(alpha, beta, seed))

    def bound_details(self, alpha: float, beta: float, seed: int | None) -> Bound:
        """`upper_bound` with its paths' estimates and its warnings, for the report. Not public."""
        check_seed(seed)
        if self.surrogate is None:
            raise ValueError("There is no model to bound yet; finish the initial design first.")
        key = alpha, beta, self.seed if seed is None else seed
        if key not in self._bounds:
            # No path is dropped, which would change the draws: a plot of them all must show this very bound.
            posterior, _, failures = self.surrogate.joint
            generator = make_generator(key[-1], device=failures.device)
            if failures.shape[-1] > HIGH_DIMENSION:
                bound = bound_by_draws(posterior, failures, generator, alpha, beta)
            else:
                bound = bound_of_posterior(posterior, failures, generator, alpha, beta, drop_early=False)
            if self.is_checked and bound.value < self.interval[1]:
                is_stricter = alpha + beta - alpha * beta < 0.025
                warnings = (*bound.warnings, _RISK_NOT_MET) if is_stricter else bound.warnings
                bound = replace(bound, value=self.interval[1], warnings=warnings)
            # The visited points are many, and of no use here.
            self._bounds[key] = replace(bound, visited=bound.visited[:0].clone())
        return self._bounds[key]

    def to_dict(self) -> dict[str, Any]:
        """All but the model, the problem and the gradients, as strict JSON: NaN and infinity become None."""
        scalars = ("pf", "interval", "reliability_index", "status", "warnings", "n_calls", "method", "seed")
        entries = {name: getattr(self, name) for name in scalars} | {
            "status": self.status.value,
            "regions": [vars(region) for region in self.regions],
            "importance": self.importance,
            "governing_outputs": {str(output): share for output, share in self.governing_outputs.items()},
            "noise_std": self.noise_std,
            "names": self.problem.inputs.names,
            **self.problem.labels.as_record(),
            "X": self.X.tolist(),
            "Y": self.Y.tolist(),
            "on_crash": self.on_crash,
            "crashes": [{"row": row, "cause": cause} for row, cause in self.crashes.items()],
            "history": [vars(step) for step in self.history],
        }
        return strict_json(entries, lambda _: None)

    def summary(self) -> list[tuple[str, str]]:
        """The labelled rows that a terminal, a notebook and the report all show. Not public."""
        estimate = "not estimated yet" if math.isnan(self.pf) else f"{self.pf:.3e}"
        if 1e-30 < self.pf < 0.1:
            odds = float(f"{1 / self.pf:.2g}")
            estimate += f"  (about 1 in {odds:,.0f})" if odds < 1e13 else ""
        rows = {
            "Failure probability": estimate,
            "95 % interval": "{:.3e} to {:.3e}".format(*self.interval),
            "Reliability index": f"{self.reliability_index:.2f}",
            "Simulator calls": f"{self.n_calls}  (method {self.method}, seed {self.seed})",
            "Status": f"{self.status}: {_MEANINGS[self.status]}",
        }
        if reductions := self.problem.inputs.reductions():
            rows["Reduced inputs"] = "; ".join(reductions)
        if self.importance:
            ranked = sorted(self.importance.items(), key=lambda item: -item[1])[:4]
            rows["Main inputs"] = ", ".join(f"{name} {share:.0%}" for name, share in ranked if share >= 0.005)
        if governing := [*self.governing_outputs.items()]:
            shown = [
                f"{key if isinstance(key, str) else f'output {key}'} {share:.0%}"
                for key, share in governing[:4]
                if share >= 0.005
            ]
            rows["Governing outputs"] = ", ".join(shown) + (", ..." if len(governing) > 4 else "")
        if len(self.regions) > 1:
            shares = ", ".join(f"{region.share:.0%}" for region in self.regions[:8])
            more = ", ..." if len(self.regions) > 8 else ""
            rows["Failure regions"] = f"{len(self.regions)}, with shares {shares}{more}"
        return list(rows.items())

    def _rows(self) -> list[tuple[str, str]]:
        return [*self.summary(), *(("Warning", warning) for warning in self.warnings)]

    def __str__(self) -> str:
        return labelled(self._rows())

    def _repr_html_(self) -> str:
        rows = self._rows()
        style = 'style="text-align: left; vertical-align: top; max-width: 45em"'
        cells = [
            f"<tr><th {style}>{label}</th><td {style}>{html.escape(text)}</td></tr>" for label, text in rows
        ]
        # The classes keep a notebook from reading a dollar sign in a name as the start of a formula.
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'
