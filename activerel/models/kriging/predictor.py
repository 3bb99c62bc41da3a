"""The kriging equations on a cached factorisation."""

import copy
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from activerel._linalg import cholesky_with_jitter, chunk_rows, in_chunks, over_points
from activerel.models.interfaces import Predictor
from activerel.models.kriging.fit import Fit
from activerel.models.kriging.hyperparameters import Anchors

_BAND_ROWS = 64
# Many noisy runs leave far less variance than one run's noise.
_LARGEST_FLOOR = 1e-8


class KrigingPredictor(Predictor):
    """With `k` the prior covariances to the data, `K` theirs, and `u = 1 - k' K^-1 1`:

    mean = level + k' K^-1 (y - level),    covariance = prior - k' K^-1 k + u u / (1' K^-1 1).
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, self.params = fit, fit.params
        self.Z = self.params.normalise(fit.X)
        self.anchors = Anchors(self.params, self.Z)
        K = self.params.between(self.Z, self.Z)
        K = K if fit.noise is None else K + fit.noise.diag()
        self.L, self.nugget = cholesky_with_jitter(K, self.params.nugget)
        n, offset = len(self.Z), fit.y.mean()

        solved_ones = self.solve(torch.ones_like(fit.y)[:, None])[:, 0]
        self.level_std = solved_ones.sum().rsqrt()
        self.level_weights = solved_ones / solved_ones.sum()
        self.level = offset + self.level_weights @ (fit.y - offset)
        self.coefficients = self.solve((fit.y - self.level)[:, None])[:, 0]

        # From `k`, the rows give the factors that the data remove and the one that the unknown level adds.
        eye = torch.eye(n, dtype=self.Z.dtype, device=self.Z.device)
        whiten = torch.linalg.solve_triangular(self.L.T, eye, upper=True).T
        self._factors = torch.cat([whiten, (self.level_weights / self.level_std)[None]])
        self._signs = torch.cat([-torch.ones_like(fit.y), torch.ones_like(fit.y[:1])])
        # The inverse factor is triangular, and bands of its rows skip most of the zeros.
        ends = [*range(n + 1, 0, -_BAND_ROWS), 0]
        self._bands = [
            (self._factors[start:end, :end].contiguous(), self._signs[start:end])
            for end, start in pairwise(ends)
        ]
        self.rows = max(chunk_rows(self.Z.numel() if self.params.spec.additive else n, self.Z.device), 256)

    def inflated(self, factor: float) -> "KrigingPredictor":
        """At no further factorisation."""
        wide = copy.copy(self)
        wide.params = replace(self.params, variance=self.params.variance * factor**2)
        wide.fit = replace(self.fit, params=wide.params)
        return wide

    def solve(self, columns: Tensor) -> Tensor:
        return torch.cholesky_solve(columns, self.L)

    def roughness(self, columns: Tensor) -> Tensor:
        """For each column of values at the training points, `r' K^-1 r` of its residuals from their level."""
        residuals = columns - self.level_weights @ columns
        return (residuals * self.solve(residuals)).sum(0)

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        k, variance = self.anchors.covariances(X)
        for index, (band, signs) in enumerate(self._bands):
            factors = band @ (k[: band.shape[1]] if index else k)
            if not index:
                factors[-1].sub_(self.level_std)
            variance = torch.addmv(variance, (factors * factors).T, signs)
        mean = (self.coefficients @ k).add_(self.level)
        return mean, variance.clamp_min(min(self.nugget, _LARGEST_FLOOR) / 100) * self.params.variance

    def _mean(self, X: Tensor) -> Tensor:
        return self.level + self.coefficients @ self.anchors.covariances(X)[0]

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        is_small = X.ndim == 2 and X.shape[0] <= self.rows
        return self._moments(X) if is_small else over_points(self._moments, X, self.rows)

    def mean(self, X: Tensor) -> Tensor:
        return in_chunks(self._mean, X.reshape(-1, X.shape[-1]), self.rows).view(X.shape[:-1])

    def _project(self, X: Tensor) -> Tensor:
        """`... x (n + 1)`: the posterior covariance is the prior's plus the signed products of these."""
        factors = self._factors @ self.anchors.covariances(X.reshape(-1, X.shape[-1]))[0]
        factors[-1].sub_(self.level_std)
        return factors.T.view(*X.shape[:-1], len(factors))

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        left = self._project(A)
        update = (left * self._signs) @ (left if B is A else self._project(B)).mT
        prior = self.params.between(self.params.normalise(A), self.params.normalise(B))
        return update.add_(prior).mul_(self.params.variance)

    def _precisions(self) -> Tensor:
        """Of each run given the others, in units of the prior variance."""
        return -self._signs @ self._factors.square()

    def noise_information(self) -> tuple[Tensor, Tensor]:
        """For each run's log noise variance: the log evidence's slope, and about its Fisher information."""
        precision = self._precisions()
        noise = self.nugget if self.fit.noise is None else self.nugget + self.fit.noise
        slope = noise * (self.coefficients.square() / self.params.variance - precision) / 2
        return slope, (noise * precision).square() / 2

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The mean and variance at each training point had it been left out (Dubrule, 1983)."""
        precision = self._precisions()
        return self.fit.y - self.coefficients / precision, self.params.variance / precision
