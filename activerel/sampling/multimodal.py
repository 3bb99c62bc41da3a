"""A Metropolis kernel that jumps between separate regions."""

import torch
from torch import Generator, Tensor

from activerel._tensors import rand
from activerel.sampling.kernels import CrankNicolson, LogLikelihood
from activerel.sampling.mixture import GaussianMixture, standard_log_density

_JUMP_SHARE = 0.5


class Multimodal(CrankNicolson):
    """Each particle tries either a local step or an independent draw from a mixture that covers the regions.

    Both moves leave the target unchanged, so the mixture's weights bear only on how fast the regions reach
    their true shares. This stands for Algorithm 2 of Razaaly and Congedo (2017), whose jump has no reverse.
    """

    def __init__(self, log_likelihood: LogLikelihood, mixture: GaussianMixture, generator: Generator) -> None:
        # The acceptance rate mixes both moves, so it cannot tune the local one.
        super().__init__(log_likelihood, generator, adapt=False)
        self.mixture = mixture

    def propose(self, U: Tensor, step: Tensor) -> tuple[Tensor, Tensor | float]:
        local, _ = super().propose(U, step)
        n = U.shape[:-1].numel()
        # The mixture's draws come grouped by component.
        far = self.mixture.sample(n, self.generator)[rand(n, generator=self.generator).argsort()].view_as(U)
        jumps = rand(*U.shape[:-1], generator=self.generator) < _JUMP_SHARE
        log_ratio = self._log_weight(far) - self._log_weight(U)
        return torch.where(jumps[..., None], far, local), log_ratio.where(jumps, 0.0)

    def _log_weight(self, U: Tensor) -> Tensor:
        return standard_log_density(U) - self.mixture.log_prob(U.flatten(end_dim=-2)).view(U.shape[:-1])
