"""The expected feasibility function."""

import math

import torch
from botorch.models.model import Model
from botorch.utils.probability.utils import log_phi, ndtr, phi
from torch import Tensor

from activerel.acquisition.base import PointwiseCriterion

_BAND = 2.0
_FAR = 20.0


class ExpectedFeasibility(PointwiseCriterion):
    """The logarithm of `E[max(2 std - |Y - threshold|, 0)]`, from Bichon et al. (2008).

    The logarithm keeps a usable gradient far from the boundary, and for outputs of any scale. With pending
    points or in a batch, `std` is what remains after the earlier points.

    Args:
        model: A fitted single-output Gaussian model.
        threshold: The output level that separates safe from failed.
        X_pending: `p x d` points whose runs have not come back.
    """

    _log = True

    def __init__(self, model: Model, threshold: float = 0.0, X_pending: Tensor | None = None) -> None:
        super().__init__(model, threshold, X_pending)

    def _score(self, distance: Tensor, std: Tensor, share: Tensor) -> Tensor:
        remaining = std * share
        return remaining.log() + _log_feasibility(distance / remaining)


def _log_feasibility(u: Tensor) -> Tensor:
    """`log E[max(2 - |Z - u|, 0)]` for a standard normal Z. The tent is a sum of three ramps."""
    near = u.clamp_max(_FAR)
    exact = (_ramp(near - _BAND) - 2 * _ramp(near) + _ramp(near + _BAND)).log()
    # Far out only the nearest ramp counts, and its series in 1 / t^2 neither cancels nor underflows.
    t = u.clamp_min(_FAR) - _BAND
    terms = [(-1) ** k * math.prod(range(1, 2 * k + 2, 2)) * t ** (-2 * k) for k in range(6)]
    return torch.where(u < _FAR, exact, log_phi(t) - 2 * t.log() + torch.stack(terms).sum(0).log())


def _ramp(t: Tensor) -> Tensor:
    """`E[max(Z - t, 0)]`."""
    return phi(t) - t * ndtr(-t)
