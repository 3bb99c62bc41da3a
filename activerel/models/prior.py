"""The covariance of the kriging prior."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from activerel._checks import check_choice
from activerel.models.correlation import CORRELATIONS, squared_distances

TRENDS = ("constant", "linear", "quadratic")


@dataclass(frozen=True)
class Form:
    """The choices that define a kriging model before its numbers are fitted."""

    kernel: str = "matern52"
    trend: str = "constant"
    noisy: bool = False
    additive: bool = False
    """Whether the correlation is a mean of one for each input, so that the inputs do not interact."""

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, CORRELATIONS)
        check_choice("trend", self.trend, TRENDS)

    @property
    def degree(self) -> int:
        return TRENDS.index(self.trend)

    def terms(self, Z: Tensor) -> Tensor:
        """`... x n x d` points as the correlation sees them: if additive, `... x d x n x 1`."""
        return Z.mT[..., None] if self.additive else Z

    def total(self, terms: Tensor) -> Tensor:
        return terms.mean(-3) if self.additive else terms


@dataclass(frozen=True)
class Prior:
    """`variance * (correlation(z, z') + sum_k trend_weights[k] * (z . z' / d)^(k + 1))`.

    Here `z = (x - centre) / scale`, and `lengthscale` is in units of `z`. The methods leave out the factor
    `variance`, and `nugget` is relative to it. The constant term has a flat prior, so it appears nowhere.
    """

    form: Form
    centre: Tensor
    scale: Tensor
    lengthscale: Tensor
    trend_weights: tuple[float, ...]
    nugget: float
    variance: float = 1.0

    def normalise(self, X: Tensor) -> Tensor:
        return (X - self.centre) / self.scale

    def between(self, A: Tensor, B: Tensor) -> Tensor:
        """`... x a x b` covariances of normalised points."""
        correlation = CORRELATIONS[self.form.kernel]
        factor = math.sqrt(correlation.stretch) / self.lengthscale
        s2 = squared_distances(self.form.terms(A * factor), self.form.terms(B * factor))
        stationary = self.form.total(correlation.value(s2))
        return self._add_trend(stationary, A @ B.mT) if self.trend_weights else stationary

    def diagonal(self, Z: Tensor) -> Tensor:
        ones = torch.ones_like(Z[..., 0])
        return self._add_trend(ones, Z.square().sum(-1)) if self.trend_weights else ones

    def _add_trend(self, stationary: Tensor, products: Tensor) -> Tensor:
        dim = len(self.scale)
        total = torch.add(stationary, products, alpha=self.trend_weights[0] / dim)
        if len(self.trend_weights) == 2:
            total = torch.addcmul(total, products, products, value=self.trend_weights[1] / dim**2)
        return total


def cholesky_with_jitter(K: Tensor, jitter: float) -> tuple[Tensor, float]:
    """The factor of `K + jitter I` and the jitter, raised tenfold as often as rounding demands."""
    eye = torch.eye(K.shape[-1], dtype=K.dtype, device=K.device)
    for _ in range(20):
        L, failed = torch.linalg.cholesky_ex(torch.add(K, eye, alpha=jitter))
        if not failed.any():
            return L, jitter
        jitter *= 10
    raise torch.linalg.LinAlgError("A covariance matrix is not positive definite; it may hold NaN.")
