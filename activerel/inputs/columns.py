"""All marginals side by side, applied to `... x d` points with one call for each family."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from activerel._tensors import as_float64
from activerel.inputs.base import ClosedForm, Marginal, Transform
from activerel.inputs.tails import FARTHEST


class Columns:
    """The marginal transforms on one device, with the rules for the edges of the supports."""

    def __init__(self, marginals: Sequence[Marginal], device: torch.device) -> None:
        members: dict[Any, list[Any]] = defaultdict(list)
        for column, marginal in enumerate(marginals):
            members[marginal.family if isinstance(marginal, ClosedForm) else marginal].append(
                (column, marginal)
            )
        self._groups: list[tuple[Tensor, Transform]] = []
        for key, group in members.items():
            columns = torch.tensor([column for column, _ in group], device=device)
            if not isinstance(key, Marginal):
                key = key(*as_float64([marginal.parameters for _, marginal in group], device).T.contiguous())
            self._groups.append((columns, key))
        self._order = torch.cat([columns for columns, _ in self._groups]).argsort()
        self._lower, self._upper = as_float64([m.support for m in marginals], device).T.contiguous()
        self._interior = tuple(as_float64([m.interior for m in marginals], device).T.contiguous())
        self._is_bounded = bool(self._lower.isfinite().any() or self._upper.isfinite().any())
        self._medians = self.from_standard(torch.zeros_like(self._lower))

    def _apply(self, method: str, points: Tensor) -> Tensor:
        if len(self._groups) == 1:
            return getattr(self._groups[0][1], method)(points)
        # Gathering is several times faster than indexing along the last dimension.
        batch = points.shape[:-1]
        parts = [getattr(law, method)(points.gather(-1, at.expand(*batch, -1))) for at, law in self._groups]
        return torch.cat(parts, dim=-1).gather(-1, self._order.expand(*batch, -1))

    def from_standard(self, Z: Tensor) -> Tensor:
        X = self._apply("from_standard", Z)
        # Rounding must not put a point on an edge, from where there is no way back.
        return X.clamp(*self._interior) if self._is_bounded else X

    def to_standard(self, X: Tensor) -> Tensor:
        inside = (self._lower < X) & (self._upper > X)
        if inside.all():
            return _finite(self._apply("to_standard", X))
        Z = _finite(self._apply("to_standard", torch.where(inside, X, self._medians)))
        Z = Z.masked_fill(~inside, torch.nan)
        return Z.masked_fill(self._lower == X, -torch.inf).masked_fill(self._upper == X, torch.inf)

    def log_prob(self, X: Tensor) -> Tensor:
        outside = (self._lower > X) | (self._upper < X) | X.isinf()
        return self._apply("log_prob", torch.where(outside, self._medians, X)).masked_fill(
            outside, -torch.inf
        )


def _finite(Z: Tensor) -> Tensor:
    """A point inside the support has a finite image, even where its tail probability has underflowed."""
    return Z.nan_to_num(nan=torch.nan, posinf=FARTHEST, neginf=-FARTHEST)
