"""Problems beyond the catalogue: five that set traps, and as many random ones as are wanted."""

import math

import numpy as np
import torch
from scipy.special import logsumexp
from scipy.stats import norm

import activerel as ar

TRAPS = {
    "flat": (2, lambda X: (10 * (3.5 - X[:, 0])).clamp_max(1), norm.sf(3.5)),
    "misleading": (2, lambda X: torch.minimum(5 - X[:, 0], 40 - 10 * X[:, 1]), norm.sf(5) + norm.sf(4)),
    "jump": (2, lambda X: torch.where(X[:, 0] > 3, -1e6, 3 - X[:, 0]), norm.sf(3)),
    "trillionth": (2, lambda X: 7 - X[:, 0], norm.sf(7)),
    "hundred": (100, lambda X: 3.5 - X.sum(-1) / 10, norm.sf(3.5)),
}


def get(name: str, seed: int) -> tuple[ar.Problem, float]:
    """A problem and its pf. `random_<d>` is a new problem in `d` dimensions for every seed."""
    if name in TRAPS:
        dim, limit_state, pf = TRAPS[name]
        return ar.Problem([ar.Normal(mean=0, std=1)] * dim, limit_state), float(pf)
    if name.startswith("random_"):
        return generate(int(name.removeprefix("random_")), seed)
    problem = ar.test_functions.get(name.removesuffix("_system"), components=name.endswith("_system"))
    return problem, problem.reference_pf


def generate(dim: int, seed: int) -> tuple[ar.Problem, float]:
    """The least of one to four curved modes in random directions, with slopes up to tenfold apart.

    The modes' probabilities are comparable, from 1e-2 to 1e-9. Inputs and output get random laws and units.
    """
    rng = np.random.default_rng([dim, seed])
    modes = rng.integers(1, 5)
    normals, tangents = np.stack([np.linalg.qr(rng.normal(size=(dim, 2)))[0].T for _ in range(modes)], 1)
    nearest = rng.uniform(2.3, 6.0)
    distances = nearest + rng.uniform(0, 2 / nearest, modes)
    curvatures = rng.uniform(-0.2, 1.0, modes) / nearest
    slopes = 10 ** rng.uniform(-0.5, 0.5, modes) * 10 ** rng.uniform(-6, 6)

    def margin(U: np.ndarray) -> np.ndarray:
        return (slopes * (distances - U @ normals.T + curvatures * (U @ tangents.T) ** 2 / 2)).min(-1)

    laws = [ar.Normal, ar.LogNormal, ar.Gumbel]
    inputs = ar.Inputs(
        [laws[rng.integers(3)](mean=10 ** rng.uniform(-3, 6), cov=rng.uniform(0.05, 0.3)) for _ in range(dim)]
    )
    # The reference: unit Gaussians on the known design points, good to about 0.3 %.
    centres = distances[:, None] * normals
    U = centres[np.arange(10**6) % modes] + rng.normal(size=(10**6, dim))
    log_weights = math.log(modes) - logsumexp(U @ centres.T - distances**2 / 2, axis=-1)
    pf = float(np.mean(np.exp(log_weights) * (margin(U) <= 0)))
    return ar.Problem(inputs, lambda X: margin(inputs.to_standard(X).numpy())), pf
