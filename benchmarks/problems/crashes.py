"""g = 3 - x1 in two standard normal inputs, with a simulator that crashes."""

import torch
from scipy.stats import norm

import activerel as ar

_PF = float(norm.sf(3))


def crashing_plane(where: str, seed: int) -> tuple[ar.Problem, dict[str, float]]:
    """The problem, and its pf if crashes are safe and if they fail."""
    generator = torch.Generator().manual_seed(seed)
    crashes, if_safe, if_failed = {
        "edge": (lambda X: X[:, 1] > 2.5, _PF * norm.cdf(2.5), _PF + norm.sf(2.5) * norm.cdf(3)),
        "corners": (
            lambda X: (X[:, 0] < -2.5) & (X[:, 1].abs() > 2.8),
            _PF,
            _PF + 2 * norm.sf(2.5) * norm.sf(2.8),
        ),
        "random": (lambda X: torch.rand(len(X), generator=generator) < 0.15, _PF, _PF),
    }[where]
    laws = [ar.Normal(mean=0, std=1)] * 2
    problem = ar.Problem(laws, lambda X: (3 - X[:, 0]).where(~crashes(X), torch.nan))
    return problem, {"safe": float(if_safe), "fail": float(if_failed)}
