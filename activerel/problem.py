"""A reliability problem: random inputs, a simulator, and the rule that says which outputs are failures."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from activerel._checks import check_between, check_choice
from activerel._labels import Labels
from activerel._tensors import CPU, as_float64, to_numpy
from activerel.inputs import Inputs

__all__ = ["Problem"]


class Problem:
    """What is random, what is computed from it, and what counts as failure.

    Args:
        inputs: A dict or a list of marginals, or an `Inputs`.
        limit_state: Takes an `n x d` float64 CPU tensor in physical units. Returns `n` values, or `n x m`
            for a system, as a tensor, an array or a list. Leave it out to run the simulator yourself.
        correlation: The correlation matrix of the inputs.
        correlation_kind: What that holds: `"pearson"`, `"spearman"`, `"kendall"` or `"normal"`. See `Inputs`.
        copula: Dependence of another kind: one of `activerel.copulas`, or a list of them.
        threshold: The output at which failure begins. A system may have one for each output.
        fails: `"below"` for failure at `output <= threshold`, `"above"` for `output >= threshold`.
        system: `"series"` (any output fails), `"parallel"` (all do), or a list of cut sets: lists of output
            columns, counted from zero. The system fails when all the outputs of some cut set do.
        noise: What scatter in the output means. `"numerical"`: an error of the solver, so pf is that of the
            smooth output. `"intrinsic"`: part of the physics, so it counts towards pf.
        outputs: The name of the output, or of each of a system's.
        units, descriptions: Texts for tables, plots and the report, by the name of an input or an output.
            Nothing is converted.
    """

    def __init__(
        self,
        inputs: Inputs | Mapping[str, Any] | Sequence[Any],
        limit_state: Callable[..., Any] | None = None,
        *,
        correlation: Any = None,
        correlation_kind: str = "pearson",
        copula: Any = None,
        threshold: float | Sequence[float] = 0.0,
        fails: str = "below",
        system: str | Sequence[Sequence[int]] | None = None,
        noise: str = "numerical",
        outputs: str | Sequence[str] = (),
        units: Mapping[str, str] | None = None,
        descriptions: Mapping[str, str] | None = None,
    ) -> None:
        inputs = _joined(inputs, correlation, correlation_kind, copula)
        if limit_state is not None and not callable(limit_state):
            raise TypeError(f"limit_state must be a function of an n x d tensor, got {limit_state!r}.")
        # The wrappers of `activerel.simulators` learn here which columns each input has.
        bind = getattr(limit_state, "bind_input_names", None)
        check_choice("fails", fails, ("below", "above"))
        check_choice("noise", noise, ("numerical", "intrinsic"))
        self.inputs: Inputs = inputs
        self.limit_state: Callable[..., Any] | None = bind(inputs.layout) if bind else limit_state
        self.fails, self.noise = fails, noise
        self.system = _checked_system(system)
        self.threshold = _checked_threshold(threshold, is_system=system is not None)
        self.labels = Labels.checked(inputs.layout, outputs, units, descriptions)
        """Not public."""
        if isinstance(self.threshold, tuple):
            self.cut_sets(len(self.threshold))
        if self.labels.outputs:
            self.cut_sets(len(self.labels.outputs))

    def required_limit_state(self) -> Callable[..., Any]:
        if self.limit_state is None:
            raise ValueError(
                "This problem has no limit_state to call. Give Problem one, or run the simulator yourself "
                "with Study.ask and Study.tell."
            )
        return self.limit_state

    def evaluate(self, X: Any) -> Tensor:
        """Run the limit state on `n x d` physical points, and return its `n x m` outputs."""
        limit_state = self.required_limit_state()
        X = as_float64(X, CPU).detach()
        if X.ndim != 2 or X.shape[1] != self.inputs.dim:
            raise ValueError(f"X must have shape n x {self.inputs.dim}, got shape {tuple(X.shape)}.")
        with torch.no_grad():
            # A copy, since simulators convert units in place.
            return self.as_outputs(limit_state(X.clone(memory_format=torch.contiguous_format)), len(X))

    def as_outputs(self, Y: Any, n: int) -> Tensor:
        """The outputs of `n` runs as a new `n x m` float64 CPU tensor. NaN, a crashed run, passes through."""
        outputs = _as_numbers(Y)
        shape = tuple(outputs.shape)
        if shape == (n,) or (shape == () and n == 1):
            outputs = outputs.reshape(n, 1)
        has_n_rows = outputs.ndim == 2 and len(outputs) == n and outputs.shape[1] > 0
        if not has_n_rows or (self.system is None and outputs.shape[1] > 1):
            wanted = f"({n},) or ({n}, 1)" if self.system is None else f"({n}, m)"
            if has_n_rows:
                advice = (
                    "For several outputs a point, say how they combine with system='series' or 'parallel'."
                )
            else:
                advice = "Give one row a point; a function of a single point needs simulators.pointwise."
            raise ValueError(f"The outputs for {n} points have shape {shape}, not {wanted}. {advice}")
        self.cut_sets(outputs.shape[1])
        return outputs

    def margins(self, Y: Any) -> Tensor:
        """`n x m` distances from the threshold, signed so that an output fails at or below zero."""
        if not (isinstance(Y, Tensor) and Y.ndim >= 2 and Y.is_floating_point()):
            Y = self.as_outputs(Y, len(Y))
        self.cut_sets(Y.shape[-1])
        excess = as_float64(Y) - as_float64(self.threshold, Y.device)
        return excess if self.fails == "below" else -excess

    def cut_sets(self, m: int) -> list[list[int]]:
        """The sets of columns, among `m` outputs, whose joint failure fails the system."""
        if isinstance(self.threshold, tuple) and len(self.threshold) != m:
            raise ValueError(f"threshold has {len(self.threshold)} values, but each point has {m} outputs.")
        if self.labels.outputs and len(self.labels.outputs) != m:
            raise ValueError(f"outputs has {len(self.labels.outputs)} names, but each point has {m} outputs.")
        if self.system is None and m != 1:
            raise ValueError(f"Each point has {m} outputs; say how they combine with system=.")
        if self.system is None or self.system == "series":
            return [[column] for column in range(m)]
        if isinstance(self.system, str):
            return [list(range(m))]
        highest = max(map(max, self.system))
        if highest >= m:
            raise ValueError(
                f"system names output {highest}, but each point has {m} outputs. They are counted from zero."
            )
        return [list(cut_set) for cut_set in self.system]

    def system_margin(self, margins: Tensor) -> Tensor:
        """From `... x m` margins to the system's `...`."""
        return join_cut_sets(margins, self.cut_sets(margins.shape[-1]))

    def __repr__(self) -> str:
        system = "" if self.system is None else f", system={self.system!r}"
        noise = "" if self.noise == "numerical" else f", noise={self.noise!r}"
        return f"Problem({self.inputs!r}, threshold={self.threshold!r}, fails={self.fails!r}{system}{noise})"


def join_cut_sets(values: Tensor, cut_sets: Sequence[list[int]]) -> Tensor:
    """From `... x m` to `...`: the least, over the cut sets, of the largest in each."""
    return torch.stack([values[..., cut_set].amax(-1) for cut_set in cut_sets]).amin(0)


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an activerel.Problem, got {type(problem).__name__}.")
    return problem


def _joined(inputs: Any, correlation: Any, kind: str, copula: Any) -> Inputs:
    if not isinstance(inputs, Inputs):
        return Inputs(inputs, correlation, correlation_kind=kind, copula=copula)
    has_correlation = correlation is not None or kind not in ("pearson", inputs.correlation_kind)
    if has_correlation and inputs.correlation is not None:
        raise ValueError("These Inputs already have a correlation; give it and its kind in one place only.")
    if copula is not None and inputs.copula:
        raise ValueError("These Inputs already have a copula; give all the copulas in one place.")
    if not has_correlation:
        if copula is None:
            return inputs
        correlation, kind = inputs.correlation, inputs.correlation_kind
    return Inputs(inputs.marginals, correlation, correlation_kind=kind, copula=inputs.copula or copula)


def _checked_system(system: Any) -> str | list[list[int]] | None:
    if system is None:
        return None
    if isinstance(system, str):
        check_choice("system", system, ("series", "parallel"))
        return system
    try:
        cut_sets = [list(cut_set) for cut_set in system]
    except TypeError:
        cut_sets = []
    columns = [column for cut_set in cut_sets for column in cut_set]
    are_columns = all(isinstance(c, Integral) and not isinstance(c, bool) and int(c) >= 0 for c in columns)
    if not (cut_sets and all(cut_sets) and are_columns):
        raise ValueError(
            "system must be 'series', 'parallel' or a list of cut sets such as [[0, 1], [2]], "
            f"with outputs counted from zero; got {system!r}."
        )
    return [sorted(set(map(int, cut_set))) for cut_set in cut_sets]


def _checked_threshold(threshold: Any, is_system: bool) -> float | tuple[float, ...]:
    if isinstance(threshold, Tensor | np.ndarray):
        threshold = threshold.tolist()
    if not isinstance(threshold, list | tuple):
        check_between("threshold", threshold)
        return float(threshold)
    for column, value in enumerate(threshold):
        check_between(f"threshold[{column}]", value)
    if is_system and threshold:
        return tuple(map(float, threshold))
    if len(threshold) != 1:
        raise ValueError(
            f"threshold must be one number, or one for each output with system=; got {threshold!r}."
        )
    return float(threshold[0])


def as_array(Y: Any) -> np.ndarray:
    """Outputs in any container, with whatever type their values have."""

    def plain(value: Any) -> Any:
        if isinstance(value, Tensor):
            return to_numpy(value.double() if value.is_floating_point() else value)
        if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiu":
            return np.ma.filled(value.astype(float), np.nan)  # what lies under a mask is not an output
        return [plain(entry) for entry in value] if isinstance(value, list | tuple) else value

    if Y is None:
        raise TypeError("The outputs are None. Does the limit state lack a return statement?")
    try:
        array = np.asarray(plain(Y))
    except ValueError:
        raise ValueError(
            "The outputs have rows of different lengths; give as many for every point."
        ) from None
    # Objects come from a table with mixed columns.
    return np.array(array.tolist()) if array.dtype.kind == "O" else array


def _as_numbers(Y: Any) -> Tensor:
    array = as_array(Y)
    if array.dtype.kind == "b":
        raise TypeError(
            "The outputs are booleans, and True could mean safe or failed. Return the quantity itself, such "
            "as capacity - demand, and state the rule with threshold= and fails=."
        )
    if array.dtype.kind not in "fiu":
        raise TypeError(f"The outputs must be real numbers, with NaN for a crashed run; got {Y!r:.200}.")
    return as_float64(array)
