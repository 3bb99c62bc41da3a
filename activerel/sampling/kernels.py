"""Metropolis kernels that move a whole population, run by Pyro.

Pyro's own kernels accept or reject all particles at once. These decide for each particle, and draw from a
generator of their own. The target is always the standard normal density times a likelihood.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Generator, Tensor

from activerel._tensors import rand, randn

LogLikelihood = Callable[[Tensor], Tensor]
"""From `... x n x d` points to `... x n` logarithms; minus infinity rules a point out."""

_ADAPTATION_GAIN = 2.0


@dataclass(frozen=True)
class Population:
    """`... x n x d` particles and their log likelihoods. Leading dimensions are separate populations."""

    U: Tensor
    log_likelihood: Tensor
    step: Tensor | None = None
    """The `...` step sizes that the last move ended with; None lets the kernel start from its own."""


class PopulationKernel(MCMCKernel):
    """One Metropolis step for every particle. Each population tunes its step to a target acceptance."""

    target_acceptance: float
    largest_step: float

    def __init__(self, log_likelihood: LogLikelihood, generator: Generator, adapt: bool = True) -> None:
        self.log_likelihood, self.generator, self.adapt = log_likelihood, generator, adapt

    @abstractmethod
    def first_step(self, dim: int) -> float: ...

    @abstractmethod
    def propose(self, U: Tensor, step: Tensor) -> tuple[Tensor, Tensor | float]:
        """Proposals, and the log acceptance ratio but for the likelihood."""

    @property
    def initial_params(self) -> dict[str, Tensor]:
        return self._initial_params

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self._initial_params = params

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        U, current, step = params["U"], params["log_likelihood"], params["step"]
        proposal, log_ratio = self.propose(U, step[..., None, None])
        proposed = self.log_likelihood(proposal)
        accept = rand(*current.shape, generator=self.generator).log() < proposed - current + log_ratio
        if self.adapt:
            excess = accept.to(U).mean(-1) - self.target_acceptance
            step = (step * (_ADAPTATION_GAIN * excess).exp()).clamp(1e-12, self.largest_step)
        return {
            "U": torch.where(accept[..., None], proposal, U),
            "log_likelihood": torch.where(accept, proposed, current),
            "step": step,
        }


class RandomWalk(PopulationKernel):
    """A Gaussian random walk, with the settings of Bect, Li and Vazquez (2017)."""

    target_acceptance = 0.3
    largest_step = 10.0

    def first_step(self, dim: int) -> float:
        return 2 / math.sqrt(dim)

    def propose(self, U: Tensor, step: Tensor) -> tuple[Tensor, Tensor | float]:
        proposal = U + step * randn(*U.shape, generator=self.generator)
        return proposal, (U.square() - proposal.square()).sum(-1) / 2


class CrankNicolson(PopulationKernel):
    """The pCN proposal. It leaves the standard normal law unchanged, so dimension does not slow it."""

    target_acceptance = 0.35
    largest_step = 1.0

    def first_step(self, dim: int) -> float:
        return 0.6

    def propose(self, U: Tensor, step: Tensor) -> tuple[Tensor, Tensor | float]:
        return (1 - step.square()).sqrt() * U + step * randn(*U.shape, generator=self.generator), 0.0


KERNELS: dict[str, type[PopulationKernel]] = {"random-walk": RandomWalk, "pcn": CrankNicolson}


def move(population: Population, kernel: PopulationKernel, steps: int) -> Population:
    """The population after `steps` steps of the kernel."""
    U, step = population.U, population.step
    if step is None:
        step = U.new_full(U.shape[:-2], kernel.first_step(U.shape[-1]))
    chain = MCMC(
        kernel,
        num_samples=1,
        warmup_steps=steps - 1,
        initial_params={"U": U, "log_likelihood": population.log_likelihood, "step": step},
        transforms={},
        disable_progbar=True,
        disable_validation=None,
    )
    with torch.no_grad():
        chain.run()
    return Population(**{name: values[0] for name, values in chain.get_samples().items()})
