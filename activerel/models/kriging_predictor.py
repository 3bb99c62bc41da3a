"""The kriging equations on a cached factorisation."""

import copy
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from activerel.models.fit import Fit
from activerel.models.predictor import Predictor, chunk_rows, in_chunks
from activerel.models.prior import cholesky_with_jitter

_BAND_ROWS = 64


class KrigingPredictor(Predictor):
    """With `k` the prior covariances to the data, `K` theirs, and `u = 1 - k' K^-1 1`:

    mean = level + k' K^-1 (y - level),    covariance = prior - k' K^-1 k + u u / (1' K^-1 1).
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, self.prior = fit, fit.prior
        self.Z = self.prior.normalise(fit.X)
        self.L, self.nugget = cholesky_with_jitter(self.prior.between(self.Z, self.Z), self.prior.nugget)
        eye = torch.eye(len(self.Z), dtype=self.Z.dtype, device=self.Z.device)
        self._whiten = torch.linalg.solve_triangular(self.L.T, eye, upper=True)

        solved_ones = self.solve(torch.ones_like(fit.y)[:, None])[:, 0]
        self.level_std = solved_ones.sum().rsqrt()
        self.level_weights = solved_ones / solved_ones.sum()
        offset = fit.y.mean()
        self.level = offset + self.level_weights @ (fit.y - offset)
        self.coefficients = self.solve((fit.y - self.level)[:, None])[:, 0]
        self._rows = max(chunk_rows(len(self.Z), self.Z.device), 256)
        self._offsets = torch.stack([self.level, self.level_std])[:, None]
        self._linear_terms = torch.stack([self.coefficients, -self.level_weights / self.level_std])
        # The inverse factor is triangular, and bands of its rows skip most of the zeros.
        ends = [*range(len(self.Z), 0, -_BAND_ROWS), 0]
        self._bands = [self._whiten.T[start:end, :end].contiguous() for end, start in pairwise(ends)]

    def widened(self, factor: float) -> "KrigingPredictor":
        """The same mean with every deviation multiplied, at no further factorisation."""
        wide = copy.copy(self)
        wide.prior = replace(self.prior, variance=self.prior.variance * factor**2)
        wide.fit = replace(self.fit, prior=wide.prior)
        return wide

    def solve(self, columns: Tensor) -> Tensor:
        return torch.cholesky_solve(columns, self.L)

    def _project(self, k: Tensor) -> tuple[Tensor, Tensor]:
        """The factors of the covariance that the data remove, and that the unknown level adds."""
        return k @ self._whiten, self.level_std - k @ self.level_weights / self.level_std

    def _moments(self, X: Tensor) -> Tensor:
        Z = self.prior.normalise(X)
        k = self.prior.between(self.Z, Z)
        mean, added = torch.addmm(self._offsets, self._linear_terms, k)
        variance = torch.addcmul(self.prior.diagonal(Z), added, added)
        for band in self._bands:
            removed = band @ k[: band.shape[1]]
            variance = variance - (removed * removed).sum(0)
        return torch.stack([mean, variance.clamp_min(self.nugget / 100) * self.prior.variance], dim=-1)

    def _mean(self, X: Tensor) -> Tensor:
        return self.level + self.prior.between(self.prior.normalise(X), self.Z) @ self.coefficients

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        both = in_chunks(self._moments, X.reshape(-1, X.shape[-1]), self._rows).view(*X.shape[:-1], 2)
        return both[..., 0], both[..., 1]

    def mean(self, X: Tensor) -> Tensor:
        return in_chunks(self._mean, X.reshape(-1, X.shape[-1]), self._rows).view(X.shape[:-1])

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        A, B = self.prior.normalise(A), self.prior.normalise(B)
        removed_a, added_a = self._project(self.prior.between(A, self.Z))
        removed_b, added_b = self._project(self.prior.between(B, self.Z))
        left = torch.cat([-removed_a, added_a[..., None]], dim=-1)
        right = torch.cat([removed_b, added_b[..., None]], dim=-1)
        return (self.prior.between(A, B) + left @ right.mT) * self.prior.variance

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The mean and variance at each training point had it been left out (Dubrule, 1983)."""
        precision = self._whiten.square().sum(-1) - (self.level_weights / self.level_std).square()
        return self.fit.y - self.coefficients / precision, self.prior.variance / precision
