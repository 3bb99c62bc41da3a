"""What the criteria share: pending points, and conditioning on a batch."""

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from activerel._checks import check_between
from activerel._tensors import as_float64
from activerel.models.botorch_predictor import as_predictor, device_of

# The share of its variance that a repeated point keeps, so that a batch's covariance stays invertible.
_REPEAT_SHARE = 1e-9


class Criterion(AcquisitionFunction):
    """An acquisition function that reads its model through a predictor, made once on construction."""

    def __init__(self, model: Model, threshold: float = 0.0, X_pending: Tensor | None = None) -> None:
        super().__init__(model)
        self.threshold = float(threshold)
        check_between("threshold", self.threshold)
        self.predictor, self.device = as_predictor(model), device_of(model)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(None if X_pending is None or not len(X_pending) else as_float64(X_pending))

    def behind_pending(self, X: Tensor) -> Tensor:
        """Each batch of `b x q x d` as the model needs it, with the pending points put before it."""
        X = as_float64(X, self.device)
        if self.X_pending is None:
            return X
        return torch.cat([self.X_pending.to(X).expand(*X.shape[:-2], -1, -1), X], dim=-2)

    def batch_factor(self, X: Tensor, variance: Tensor) -> Tensor:
        """The `b x q x q` Cholesky factor of the correlation matrix of each batch in `b x q x d`."""
        if X.shape[-2] == 1:
            return torch.ones_like(variance)[..., None]
        precision = variance.rsqrt()
        correlation = self.predictor.covariance(X, X) * precision[..., None] * precision[..., None, :]
        return _forgiving_cholesky(correlation)


def _forgiving_cholesky(correlation: Tensor) -> Tensor:
    """Cholesky by columns. Near the data the correlations are mostly rounding, and may not be definite."""
    size = correlation.shape[-1]
    rows = torch.arange(size, device=correlation.device)
    left = torch.ones_like(correlation[..., 0])
    columns = []
    for j in range(size):
        deviation = left.clamp_min(_REPEAT_SHARE).sqrt()
        pivot = deviation[..., j : j + 1]
        below = (correlation[..., j] / pivot).clamp(-deviation, deviation) * (rows > j)
        columns.append(below + pivot * (rows == j))
        left = left - below.square()
        correlation = correlation - below[..., None] * below[..., None, :]
    return torch.stack(columns, dim=-1)
