"""One margin from independent models of a system's components."""

from collections.abc import Sequence

import torch
from torch import Tensor

from activerel.models.predictor import Predictor


class SystemPredictor(Predictor):
    """At each point, the model of the component that decides the system's state there.

    A cut set is decided by its safest component and the system by its least safe cut set, with safety
    counted in deviations so that units do not matter (Fauriat and Gayton, 2014).
    """

    def __init__(self, components: Sequence[Predictor], cut_sets: Sequence[Sequence[int]]) -> None:
        self.components, self.cut_sets = list(components), [list(cut_set) for cut_set in cut_sets]

    def _decide(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Every component's mean and variance, `... x m`, and the `... x 1` index of the deciding one."""
        moments = [component.moments(X) for component in self.components]
        mean, variance = (torch.stack(parts, dim=-1) for parts in zip(*moments, strict=True))
        safety = mean * variance.rsqrt()
        system = torch.stack([safety[..., cut_set].amax(-1) for cut_set in self.cut_sets], -1).amin(-1)
        return mean, variance, (safety - system[..., None]).abs().argmin(-1, keepdim=True)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance, deciding = self._decide(X)
        return mean.gather(-1, deciding)[..., 0], variance.gather(-1, deciding)[..., 0]

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        deciding_a, deciding_b = self._decide(A)[2], self._decide(B)[2].mT
        total = A.new_zeros(())
        for index, component in enumerate(self.components):
            total = total + component.covariance(A, B) * ((deciding_a == index) & (deciding_b == index))
        return total
