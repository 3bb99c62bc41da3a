"""A weighted average over Gaussian models."""

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import torch
from torch import Generator, Tensor

from activerel.models.predictor import Predictor


def _trimmed(safety: Tensor) -> Tensor:
    """Count each deviation past the third twice.

    Otherwise a chance of one in a million that the bulk of the inputs fails outweighs a rare failure in the
    posterior mean, and draws the runs, though it moves no 95 % interval.
    """
    return 2 * safety - safety.clamp(-3, 3)


class Ensemble:
    """One of the members is right, with the given probabilities. They need only agree on where zero is."""

    def __init__(self, members: Sequence[Predictor], weights: Sequence[float]) -> None:
        self.members, self.weights = list(members), [weight / sum(weights) for weight in weights]

    def log_failure(self, X: Tensor) -> Tensor:
        safety = torch.stack([member.safety(X) for member in self.members], dim=-1)
        return (torch.special.log_ndtr(-_trimmed(safety)) + X.new_tensor(self.weights).log()).logsumexp(-1)

    def sample_failures(self, X: Tensor, draws: int, generator: Generator) -> Tensor:
        ends = [round(draws * sum(self.weights[: k + 1])) for k in range(len(self.weights))]
        counts = [end - start for start, end in zip([0, *ends], ends, strict=False)]
        pairs = zip(self.members, counts, strict=True)
        return torch.cat([member.sample_failures(X, count, generator) for member, count in pairs if count])


class Consensus(Predictor):
    """A Gaussian model for a criterion: an ensemble's failure probability, a member's covariance."""

    def __init__(self, ensemble: Ensemble, member: Predictor) -> None:
        self.ensemble, self.member = ensemble, member

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        moments = [member.moments(X) for member in self.ensemble.members]
        safety = _trimmed(torch.stack([mean * variance.rsqrt() for mean, variance in moments], dim=-1))
        weights = X.new_tensor(self.ensemble.weights)
        failed, safe = (torch.erfc(sign * safety / math.sqrt(2)) @ weights / 2 for sign in (1, -1))
        distance = -torch.special.ndtri(failed.minimum(safe).clamp_min(1e-300))
        variance = moments[self.ensemble.members.index(self.member)][1]
        return (safe - failed).sign() * distance * variance.sqrt(), variance

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.member.covariance(A, B)


def combine(ensembles: Sequence[Ensemble], join: Callable[[Sequence[Predictor]], Predictor]) -> Ensemble:
    """An ensemble of joined members, one from each of these, in which every member keeps its weight.

    Members are paired by rank instead of in every combination, so the size grows only with their sum.
    """
    ends = [list(accumulate(ensemble.weights)) for ensemble in ensembles]
    cuts = sorted({0.0, 1.0} | {round(end * 20) / 20 for row in ends for end in row})
    members = [
        join(
            [
                ensemble.members[bisect(row, (low + high) / 2)]
                for ensemble, row in zip(ensembles, ends, strict=True)
            ]
        )
        for low, high in pairwise(cuts)
    ]
    return Ensemble(members, [high - low for low, high in pairwise(cuts)])
