"""The U learning function."""

from botorch.models.model import Model
from torch import Tensor

from activerel.acquisition.base import PointwiseCriterion


class UFunction(PointwiseCriterion):
    """Minus `U = |mean - threshold| / std`, from Echard, Gayton and Lemaire (2011).

    With pending points or in a batch, `std` is what remains after the earlier points, and the logarithm of
    its remaining share is added. Without that term a point on the predicted boundary, where U is zero at
    any deviation, would be picked again and again.

    Args:
        model: A fitted single-output Gaussian model.
        threshold: The output level that separates safe from failed.
        X_pending: `p x d` points whose runs have not come back.
    """

    def __init__(self, model: Model, threshold: float = 0.0, X_pending: Tensor | None = None) -> None:
        super().__init__(model, threshold, X_pending)

    def _score(self, distance: Tensor, std: Tensor, share: Tensor) -> Tensor:
        return share.log() - distance / (std * share)
