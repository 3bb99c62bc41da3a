"""A weighted average over Gaussian models."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from activerel.models.predictor import Predictor


class Ensemble:
    """One of the members is right, with the given probabilities. They need only agree on where zero is."""

    def __init__(self, members: Sequence[Predictor], weights: Sequence[float]) -> None:
        self.members, self.weights = list(members), [weight / sum(weights) for weight in weights]

    def log_failure(self, X: Tensor) -> Tensor:
        pairs = zip(self.members, self.weights, strict=True)
        return torch.stack([member.log_failure(X) + math.log(weight) for member, weight in pairs]).logsumexp(
            0
        )

    def sample_failures(self, X: Tensor, draws: int, generator: Generator) -> Tensor:
        ends = [round(draws * sum(self.weights[: k + 1])) for k in range(len(self.weights))]
        counts = [end - start for start, end in zip([0, *ends], ends, strict=False)]
        pairs = zip(self.members, counts, strict=True)
        return torch.cat([member.sample_failures(X, count, generator) for member, count in pairs if count])
