"""Laws with no closed form. Their transforms are interpolated once, and then evaluated in torch."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from activerel._tensors import as_float64, to_numpy
from activerel.inputs.base import Marginal
from activerel.inputs.interpolation import Pieces, fit_pieces
from activerel.inputs.tails import FARTHEST

_LARGEST_EXPONENT = 700.0


class Tabulated(Marginal):
    """A subclass gives its `exact_scores`, which are called on the CPU and only to fit the `pieces`."""

    @abstractmethod
    def exact_scores(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def landmarks(self) -> np.ndarray:
        """Rising values that include the quartiles, roughly, and any kinks that are known."""

    def tolerance(self) -> float:
        """In deviations."""
        return 1e-12

    @cached_property
    def pieces(self) -> Pieces:
        return fit_pieces(
            lambda x: to_numpy(self.exact_scores(as_float64(x))),
            self.support,
            self.landmarks(),
            self.tolerance(),
        )

    def from_standard(self, u: Tensor) -> Tensor:
        return Table([self], u.device).from_standard(u[..., None])[..., 0].clamp(*self.interior)

    def to_standard(self, x: Tensor) -> Tensor:
        return Table([self], x.device).to_standard(x[..., None])[..., 0]


class Table:
    """The transforms of `k` laws side by side, for `... x k` points on one device."""

    def __init__(self, laws: Sequence[Tabulated], device: torch.device) -> None:
        self._laws, parts = laws, [law.pieces for law in laws]
        sizes = np.array([len(part.u) for part in parts])
        self._offsets = torch.tensor(sizes.cumsum() - sizes, device=device)[:, None]

        def starts(rows: list[np.ndarray]) -> Tensor:
            padded = [np.pad(row[1:], (0, sizes.max() - len(row)), constant_values=np.inf) for row in rows]
            return as_float64(padded, device)

        self._u_starts, self._x_starts = starts([p.u for p in parts]), starts([p.x for p in parts])
        joined = Pieces(*map(np.concatenate, zip(*parts, strict=True)))
        self._forward = as_float64(np.column_stack([*joined[:4], joined.forward]), device)
        self._backward = as_float64(np.column_stack([*joined[:4], joined.backward]), device)

    def _look_up(self, points: Tensor, starts: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
        """The entries of each point's piece."""
        by_law = points.detach().reshape(-1, len(starts)).T.contiguous()
        found = torch.searchsorted(starts, by_law.nan_to_num(), right=True).add_(self._offsets)
        return rows.index_select(0, found.T.flatten()).view(*points.shape, rows.shape[-1]).unbind(-1)

    def from_standard(self, u: Tensor) -> Tensor:
        u = u.clamp(-FARTHEST, FARTHEST)
        start, y, origin, sign, *coefficients = self._look_up(u, self._u_starts, self._forward)
        y = _polynomial(u - start, y, coefficients)
        return torch.addcmul(origin, sign, (sign * y).clamp_max(_LARGEST_EXPONENT).exp())

    def to_standard(self, x: Tensor) -> Tensor:
        u, start, origin, sign, *coefficients = self._look_up(x, self._x_starts, self._backward)
        y = sign * (sign * (x - origin)).clamp_min(1e-320).log()
        return _polynomial(y - start, u, coefficients).clamp(-FARTHEST, FARTHEST)

    def log_prob(self, x: Tensor) -> Tensor:
        return torch.stack([law.log_prob(x[..., k]) for k, law in enumerate(self._laws)], -1)


def _polynomial(t: Tensor, constant: Tensor, coefficients: list[Tensor]) -> Tensor:
    value = coefficients[-1]
    for coefficient in [*coefficients[-2::-1], constant]:
        value = torch.addcmul(coefficient, value, t)
    return value
