"""A plane with random scatter, under each meaning of that scatter."""

import math

import torch
from scipy.stats import norm

import activerel as ar

# The tolerance that is asked for, by the scatter's deviation.
TOLERANCES = {0.05: 0.1, 0.1: 0.1, 0.2: 0.3, 0.5: 0.3}


def noisy_plane(size: float, meaning: str, seed: int) -> tuple[ar.Problem, float]:
    """`3 - (u1 + u2) / sqrt(2) + size * e`, with a new standard normal `e` for every run, and its pf."""
    generator = torch.Generator().manual_seed(seed)

    def margin(X: torch.Tensor) -> torch.Tensor:
        return 3 - X.sum(-1) / math.sqrt(2) + size * torch.randn(len(X), generator=generator, dtype=X.dtype)

    spread = math.hypot(1, size) if meaning == "intrinsic" else 1.0
    return ar.Problem([ar.Normal(mean=0, std=1)] * 2, margin, noise=meaning), float(norm.sf(3 / spread))
