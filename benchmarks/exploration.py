"""How often would the default method miss a second mode that is too steep to leave any trace?

Until a run falls inside such a mode, the study is the same as without it. So one study of a plane is
checked against thousands of curved modes, each large enough to put its answer 25 % off.
"""

from statistics import mean, median

import numpy as np
from scipy.stats import norm

import activerel as ar
from benchmarks import runner
from benchmarks.rough import random_tangents, unit_vectors

DIMS = (2, 3, 5, 7, 10, 15, 25, 100)
_MODES, _DRAWS = 4000, 300


def missed_share(U: np.ndarray, known: np.ndarray, beta: float, rng: np.random.Generator) -> float:
    """Of the modes that add a third to the pf of the plane `U known >= beta`, the share that hold no run."""
    shape = _MODES, len(known)
    normals = unit_vectors(unit_vectors(rng.normal(size=shape)) + rng.uniform(0, 1, (_MODES, 1)) * known)
    tangents = random_tangents(normals, rng)
    distances = beta + rng.uniform(-1, 1, (_MODES, 1)) / beta
    curvatures = rng.uniform(-0.1, 0.5, (_MODES, 1)) / beta

    def fails(points: np.ndarray) -> np.ndarray:
        along, across = ((points @ axes[:, :, None])[..., 0] for axes in (normals, tangents))
        return along >= distances + curvatures * across**2

    shifts = rng.normal(size=(_DRAWS, len(known)))
    draws, weights = shifts + (distances * normals)[:, None], norm.pdf(distances + normals @ shifts.T)
    added = (weights / norm.pdf(normals @ shifts.T) * fails(draws) * (draws @ known < beta)).mean(-1)
    return float((~fails(U).any(-1))[added > norm.sf(beta) / 3].mean())


def run(dim: int, seed: int, device: str) -> runner.Row:
    rng = np.random.default_rng([dim, seed])
    known, beta = unit_vectors(rng.normal(size=dim)), rng.uniform(2.3, 5.5)
    problem = ar.Problem([ar.Normal(mean=0, std=1)] * dim, lambda X: beta - X @ X.new_tensor(known))
    result = ar.estimate(problem, seed=seed, device=device)
    return {"calls": result.n_calls, "missed": missed_share(result.X.cpu().numpy(), known, beta, rng)}


def main() -> None:
    parser = runner.parser(__doc__)
    parser.add_argument("--inputs", type=int, nargs="+", default=DIMS)
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    cases = [
        {"dim": d, "seed": seed, "device": options.device}
        for d in options.inputs
        for seed in runner.seeds(options)
    ]
    lines = [
        [dim, f"{median(row['calls'] for row in rows):g}", f"{mean(row['missed'] for row in rows):.1%}"]
        for (dim,), rows in runner.grouped(
            runner.run_cases("exploration", run, cases, options), "dim"
        ).items()
    ]
    runner.print_table(["Inputs", "Median calls", "Modes missed"], lines)


if __name__ == "__main__":
    main()
