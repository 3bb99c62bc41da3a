"""The joint law of the inputs, and standard normal coordinates for points on the edge of its range."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from activerel._checks import check_between, check_choice, check_count, check_seed
from activerel._tensors import as_float64, make_generator, randn
from activerel.inputs.adapters import as_marginal
from activerel.inputs.base import ClosedForm, Marginal
from activerel.inputs.columns import Columns
from activerel.inputs.families import NormalFamily
from activerel.inputs.nataf import KINDS, checked_correlation, normal_cholesky

# About where a uniform input becomes equal to its upper end in float64.
_EDGE_DEVIATIONS = 8.0


class Inputs:
    """Random inputs, and the map between their physical units and independent standard normal variables.

    Points are `... x d` tensors, arrays or lists. Results are float64 tensors on the points' device, and are
    differentiable.

    Args:
        marginals: A dict from names to distributions, or a list, whose entries are named `x1`, `x2`, ...
            Each is one of ours, a continuous SciPy distribution, or a scalar torch or Pyro distribution.
        correlation: The `d x d` correlation matrix, which is met by a Gaussian copula.
        correlation_kind: `"pearson"` for the linear correlation of the inputs themselves, `"spearman"` or
            `"kendall"` for that of their ranks, or `"normal"` for the copula's own matrix.

    Attributes:
        names: The names, in the order of the columns.
        dim: The number of inputs, `d`.
        marginals: The marginal of each name.
        correlation: The matrix as a CPU tensor, or None when the inputs are independent.
        correlation_kind: What that matrix holds.
        is_gaussian: Whether physical space is an affine image of standard space.
    """

    def __init__(
        self,
        marginals: Mapping[str, Any] | Sequence[Any],
        correlation: Any = None,
        *,
        correlation_kind: str = "pearson",
    ) -> None:
        check_choice("correlation_kind", correlation_kind, KINDS)
        self.marginals = _named_marginals(marginals)
        self.names = list(self.marginals)
        self.dim = len(self.names)
        self.is_gaussian = all(
            isinstance(marginal, ClosedForm) and marginal.family is NormalFamily
            for marginal in self.marginals.values()
        )
        self.correlation: Tensor | None = None
        self.correlation_kind = "pearson"
        if correlation is not None:
            matrix = checked_correlation(correlation, self.names)
            if np.triu(matrix, 1).any():
                self.correlation, self.correlation_kind = as_float64(matrix), correlation_kind
                cholesky = normal_cholesky(self.marginals, matrix, correlation_kind)
                # Transposed, since points are rows.
                self._colour = as_float64(cholesky.T)
                self._whiten = as_float64(solve_triangular(cholesky, np.eye(self.dim), lower=True).T)
        self._columns_by_device: dict[torch.device, Columns] = {}

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """`n x d` independent draws in physical units, on the CPU."""
        check_count("n", n, minimum=0)
        check_seed(seed)
        return self.from_standard(randn(n, self.dim, generator=make_generator(seed)))

    def from_standard(self, U: Any) -> Tensor:
        """Physical points, strictly inside the support, from independent standard normal ones."""
        U = self._points("U", U)
        Z = U if self.correlation is None else U @ self._colour.to(U.device)
        return self._columns(U.device).from_standard(Z)

    def to_standard(self, X: Any) -> Tensor:
        """The inverse of `from_standard`: infinite on the edge of a support, and NaN outside it."""
        X = self._points("X", X)
        Z = self._columns(X.device).to_standard(X)
        return Z if self.correlation is None else _product_of_nonzeros(Z, self._whiten.to(X.device))

    def log_prob(self, X: Any) -> Tensor:
        """The joint log density, of shape `...`; `-inf` outside the support."""
        X = self._points("X", X)
        columns = self._columns(X.device)
        log_density = columns.log_prob(X).sum(-1)
        if self.correlation is None:
            return log_density
        whiten = self._whiten.to(X.device)
        is_correlated = (self.correlation != 0).sum(-1).to(X.device) > 1
        Z = columns.to_standard(X).masked_fill(~is_correlated, 0.0)
        no_image = ~Z.isfinite() & ~X.isnan()
        Z = Z.masked_fill(no_image, 0.0)
        log_copula = 0.5 * (Z.square() - (Z @ whiten).square()).sum(-1) + whiten.diagonal().log().sum()
        return (log_density + log_copula).masked_fill(no_image.any(-1), -torch.inf)

    def bounds(self, deviations: float = 5.0) -> Tensor:
        """The `2 x d` box of the marginal quantiles at so many standard normal deviations, on the CPU."""
        check_between("deviations", deviations, low=0)
        Z = as_float64([[-deviations] * self.dim, [deviations] * self.dim])
        return self._columns(Z.device).from_standard(Z)

    def _points(self, name: str, points: Any) -> Tensor:
        points = as_float64(points)
        if points.shape[-1:] != (self.dim,):
            raise ValueError(
                f"{name} must have shape ... x {self.dim}, a column for each of {', '.join(self.names)}; "
                f"got shape {tuple(points.shape)}."
            )
        return points

    def _columns(self, device: torch.device) -> Columns:
        if device not in self._columns_by_device:
            # Tensors made in inference mode would spoil the gradients of every later call.
            with torch.inference_mode(False):
                self._columns_by_device[device] = Columns(list(self.marginals.values()), device)
        return self._columns_by_device[device]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_columns_by_device": {}}  # the receiver may not have our devices

    def __repr__(self) -> str:
        dependence = "" if self.correlation is None else f", correlation={self.correlation.tolist()}"
        if self.correlation_kind != "pearson":
            dependence += f", correlation_kind={self.correlation_kind!r}"
        return f"Inputs({self.marginals}{dependence})"


def _named_marginals(laws: Mapping[str, Any] | Sequence[Any]) -> dict[str, Marginal]:
    if isinstance(laws, Sequence) and not isinstance(laws, str):
        laws = {f"x{number}": law for number, law in enumerate(laws, start=1)}
    if not isinstance(laws, Mapping):
        raise TypeError(f"The inputs must be a dict or a list with one distribution each, got {laws!r}.")
    if not laws:
        raise ValueError("There are no inputs; give at least one distribution.")
    marginals = {}
    for name, law in laws.items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"The name of an input must be a string that is not empty, got {name!r}.")
        try:
            marginals[name] = as_marginal(law)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Input {name!r}: {error}") from None
    return marginals


def _product_of_nonzeros(Z: Tensor, matrix: Tensor) -> Tensor:
    """`Z @ matrix`, in which an infinity or a NaN reaches only the columns that depend on it."""
    finite = Z.isfinite()
    if finite.all():
        return Z @ matrix
    product = Z.masked_fill(~finite, 0.0) @ matrix
    rows = ~finite.all(-1)
    terms = Z.detach().masked_fill(finite, 0.0)[rows].unsqueeze(-1) * matrix
    product[rows] += terms.masked_fill(matrix == 0, 0.0).sum(-2)
    return product


def without_correlation(inputs: Inputs) -> Inputs:
    return inputs if inputs.correlation is None else Inputs(inputs.marginals)


def as_run(inputs: Inputs, U: Tensor) -> Tensor:
    """Where standard points end up once rounded to physical ones: next to a bound, many become one."""
    return finite_standard(inputs, inputs.from_standard(U))


def finite_standard(inputs: Inputs, X: Tensor) -> Tensor:
    """`inputs.to_standard(X)`, with a value on or past the edge of its range moved just inside."""
    U = inputs.to_standard(X)
    if U.isfinite().all():
        return U
    inside = without_correlation(inputs).to_standard(X.detach()).isfinite()
    return inputs.to_standard(X.where(inside, X.clamp(*inputs.bounds(_EDGE_DEVIATIONS).to(X))))
