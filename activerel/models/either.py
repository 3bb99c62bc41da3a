"""Two margins in series, read as one."""

from torch import Tensor

from activerel.models.predictor import Predictor


class Either(Predictor):
    """Fails where either of two independent margins does.

    The mean is the lower of the two, so that a method that descends through its levels finds both regions.
    The safety, and the correlation, are those of the one that is likelier to fail.
    """

    def __init__(self, first: Predictor, second: Predictor) -> None:
        self.first, self.second = first, second

    def _decide(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, its ratio to the deciding margin's mean, and that margin's variance, signed by which."""
        (mean_a, variance_a), (mean_b, variance_b) = self.first.moments(X), self.second.moments(X)
        is_first = mean_a * variance_a.rsqrt() <= mean_b * variance_b.rsqrt()
        mean, deciding = mean_a.minimum(mean_b), mean_a.where(is_first, mean_b)
        is_same = (mean == deciding) | (deciding == 0)
        ratio = (mean / deciding.masked_fill(is_same, 1.0)).masked_fill(is_same, 1.0).clamp(1e-9, 1e9)
        return mean, ratio, variance_a.where(is_first, -variance_b)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, ratio, variance = self._decide(X)
        return mean, ratio.square() * variance.abs()

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        (_, ratio_a, which_a), (_, ratio_b, which_b) = self._decide(A), self._decide(B)
        is_first_a, is_first_b = which_a[..., :, None] > 0, which_b[..., None, :] > 0
        covariance = self.first.covariance(A, B).where(is_first_a, self.second.covariance(A, B))
        return covariance * (is_first_a == is_first_b) * ratio_a[..., :, None] * ratio_b[..., None, :]
