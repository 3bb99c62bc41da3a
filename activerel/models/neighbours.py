"""A nearest-neighbour classifier that reads like a Gaussian margin."""

import torch
from torch import Tensor

from activerel.models.correlation import squared_distances
from activerel.models.predictor import Predictor, chunk_rows, in_chunks

_STD_PER_DISTANCE = 0.5


class NearestNeighbour(Predictor):
    """For outcomes with no magnitude, such as a crash. Both sets must hold at least one point.

    The mean is the distance to the nearest failed point minus that to the nearest safe one, so its sign is
    the nearest neighbour's label. The deviation is half the distance to the nearest point of either kind: a
    rule of thumb that ranks places by doubt, not a fitted posterior.
    """

    def __init__(self, safe: Tensor, failed: Tensor) -> None:
        self.safe, self.failed = safe, failed

    def _distances(self, X: Tensor) -> Tensor:
        nearest = [squared_distances(X, points).amin(-1) for points in (self.failed, self.safe)]
        return torch.stack(nearest, dim=-1).clamp_min(1e-18).sqrt()

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        rows = chunk_rows(len(self.safe) + len(self.failed), X.device)
        distances = in_chunks(self._distances, X.reshape(-1, X.shape[-1]), rows).view(*X.shape[:-1], 2)
        return distances[..., 0] - distances[..., 1], (_STD_PER_DISTANCE * distances.amin(-1)).square()

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """Gibbs's kernel, whose length scale at a point is its distance to the data."""
        variance_a, variance_b = self.moments(A)[1][..., :, None], self.moments(B)[1][..., None, :]
        product, total = (variance_a * variance_b).sqrt(), variance_a + variance_b
        decay = squared_distances(A, B).clamp_min(0) * _STD_PER_DISTANCE**2 / total
        return product * (A.shape[-1] / 2 * (2 * product / total).log() - decay).clamp_min(-200).exp()
