# %% [markdown]
# # Design under a reliability constraint
#
# A truss bridge of 23 bars must sag by 0.12 m or more with a probability below 1 in 1,000. We choose the
# nominal sections of its horizontal bars and of its diagonals. Which is the lightest truss that will do?
#
# BoTorch chooses the designs, and a reliability study judges each. That would be costly, but for one thing:
# the simulator sees only actual sections, moduli and loads, and knows nothing of the design that they scatter
# around. So **every run made for one design is valid data for all the others**.

# %%
import math
import os

import torch
from botorch.acquisition import GenericMCObjective, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.special import ndtri

import activerel as ar

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
torch.manual_seed(0)  # BoTorch draws its starting points from torch's own generator

TARGET = 1e-3
truss = ar.test_functions.get("truss")
bounds = torch.tensor([[18.0, 5.0], [28.0, 12.0]], dtype=torch.float64)  # the two sections, cm^2


def mass(design):
    """In kg: 11 horizontal bars of 4 m and 12 diagonals, in steel."""
    return 0.785 * (11 * 4 * design[..., 0] + 12 * math.sqrt(8) * design[..., 1])


def problem_for(design):
    sections = zip(("A1", "A2"), design.tolist(), strict=True)
    inputs = truss.inputs.marginals | {
        name: ar.LogNormal(mean=1e-4 * area, cov=0.1) for name, area in sections
    }
    return ar.Problem(inputs, truss.limit_state, threshold=truss.threshold, fails=truss.fails)


# %% [markdown]
# ## Judge a design
#
# Each study starts from all the runs so far, and adds what it still needs. We judge by the upper end of the
# interval, so that a design is never accepted on doubt.

# %%
designs, results = [], []


def judge(design):
    data = (results[-1].X, results[-1].Y) if results else None
    result = ar.estimate(
        problem_for(design), data=data, rtol=0.3 if SMOKE_TEST else 0.15, q=4, seed=len(results)
    )
    designs.append(design)
    results.append(result)
    sections = ", ".join(f"{area:4.1f}" for area in design)
    print(f"{sections} cm^2  {mass(design):5.0f} kg  pf {result.pf:.1e}  {result.n_calls:2} new runs")


def is_accepted(result):
    return result.status == "converged" and result.interval[1] <= TARGET


for start in ([24.0, 11.0], [19.0, 10.0], [26.0, 6.0]):
    judge(bounds.new_tensor(start))

# %% [markdown]
# ## Search
#
# The mass is known, so the outer model learns only the reliability index, which is far smoother in the design
# than pf is. Expected improvement then looks for a lighter design that is likely to meet the constraint.

# %%
lightness = GenericMCObjective(lambda index, X: -mass(X).expand(index.shape[:-1]))


def shortfall(index):
    return -ndtri(TARGET) - index[..., 0]


for _ in range(5 if SMOKE_TEST else 8):
    X = torch.stack(designs)
    Y = X.new_tensor([[-ndtri(result.interval[1])] for result in results])
    model = SingleTaskGP(X, Y, torch.full_like(Y, 0.02**2), input_transform=Normalize(2, bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    lightest = mass(X[[is_accepted(result) for result in results]]).min()
    improvement = qLogExpectedImprovement(
        model, -lightest, objective=lightness, constraints=[shortfall], eta=0.01
    )
    design, _ = optimize_acqf(improvement, bounds, q=1, num_restarts=4, raw_samples=128)
    judge(design[0])

best = min((i for i, result in enumerate(results) if is_accepted(result)), key=lambda i: mass(designs[i]))
print(f"lightest: {mass(designs[best]):.0f} kg, from {len(results[-1].X)} runs for {len(designs)} designs")

# %% [markdown]
# ## Is it right?
#
# The search favours designs whose pf happens to be underestimated, so check the winner afresh. With a costly
# simulator, `ar.correct` does that. This one is cheap enough to sample directly.

# %%
check = ar.estimators.importance_sampling(problem_for(designs[best]), samples=20_000, seed=0)
print(f"pf by importance sampling {check.pf:.2e}, target {TARGET:.0e}")

low, high = results[best].interval
assert abs(results[best].pf - check.pf) <= high - low + 2 * check.cov * check.pf
assert best >= 3, "the search should beat the designs that it started from"
assert sum(result.n_calls for result in results) < len(results) * results[0].n_calls, (
    "sharing should save runs"
)
