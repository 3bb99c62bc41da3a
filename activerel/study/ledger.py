"""The runs of a study: those that are finished, and those that were asked for and are still out."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from activerel._tensors import CPU, as_float64
from activerel.methods.base import Runs
from activerel.problem import Problem
from activerel.sampling.standard import finite_standard, without_correlation

# In standard deviations. A told point that went through float32 or a short format still finds its request.
_SAME_POINT = 1e-3


class Ledger:
    """Physical points and the user's own outputs, on the CPU. A row with NaN is a crashed run."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.X = self.pending = torch.empty(0, problem.inputs.dim, dtype=torch.float64, device=CPU)
        self.Y = self.X.new_empty(0, 1)

    def __len__(self) -> int:
        return len(self.X)

    def checked(self, X: Any, Y: Any) -> tuple[Tensor, Tensor]:
        """The user's points and outputs as `n x d` and `n x m` tensors, or an error before any is kept."""
        inputs = self.problem.inputs
        X = as_float64(X, CPU).detach().clone()
        if X.ndim == 1 and (inputs.dim == 1 or len(X) == inputs.dim):
            X = X.reshape(-1, inputs.dim)
        if X.ndim != 2 or X.shape[1] != inputs.dim:
            raise ValueError(
                f"X must have shape n x {inputs.dim}, one column an input; got {tuple(X.shape)}."
            )
        if not len(X):
            return X, self.Y[:0]
        outside = ~X.isfinite() | without_correlation(inputs).to_standard(X).isnan()
        if outside.any():
            row, column = outside.nonzero()[0].tolist()
            name = inputs.names[column]
            raise ValueError(
                f"Row {row} of X has {name} = {float(X[row, column])!r}, which "
                f"{inputs.marginals[name]!r} cannot take. Check the order of the columns and their units. "
                "Nothing was recorded."
            )
        Y = self.problem.as_outputs(Y, len(X))
        if (
            not self._has_only_crashes(Y)
            and not self._has_only_crashes(self.Y)
            and Y.shape[1] != self.Y.shape[1]
        ):
            raise ValueError(f"Y has {Y.shape[1]} outputs a point, but earlier runs had {self.Y.shape[1]}.")
        return X, Y

    @staticmethod
    def _has_only_crashes(Y: Tensor) -> bool:
        return bool(Y.isnan().all())

    def add(self, X: Tensor, Y: Tensor) -> None:
        """Record checked runs, and strike each from the pending points if it is there."""
        # Crashes say nothing of how many outputs a system has.
        width = self.Y.shape[1] if self._has_only_crashes(Y) else Y.shape[1]
        parts = [p if p.shape[1] == width else p.new_full((len(p), width), torch.nan) for p in (self.Y, Y)]
        self.X, self.Y = torch.cat([self.X, X]), torch.cat(parts)
        standard = partial(finite_standard, self.problem.inputs)
        for point in standard(X):
            if len(self.pending):
                gap, nearest = (standard(self.pending) - point).abs().amax(-1).min(0)
                if gap <= _SAME_POINT:
                    self.pending = torch.cat([self.pending[:nearest], self.pending[nearest + 1 :]])

    def expect(self, X: Tensor) -> None:
        self.pending = torch.cat([self.pending, X])

    def runs(self, on_crash: str, device: torch.device) -> Runs:
        """The finished runs in the methods' conventions."""
        X = self.X.to(device)
        U = finite_standard(self.problem.inputs, X)
        finished = ~self.Y.isnan().any(-1).to(device)
        margins = self.Y.to(device)[finished]
        margin = margins[:, 0]
        if len(margins):
            margins = _with_finite_stand_ins(self.problem.margins(margins))
            margin = self.problem.system_margin(margins)
        failures = U[finished][margin <= 0]
        if on_crash != "safe":
            failures = torch.cat([failures, U[~finished]])
        return Runs(U[finished], X[finished], margins, margin, U[~finished], failures)


def _with_finite_stand_ins(margins: Tensor) -> Tensor:
    """An infinite or overflowing output still has a side. It counts as the largest one of its column."""
    usable = margins.abs() < 1e140
    largest = margins.abs().where(usable, 0.0).amax(0)
    return margins.where(usable, margins.sign() * largest.where(largest > 0, 1.0))
