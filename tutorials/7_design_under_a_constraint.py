# %% [markdown]
# # Design under a reliability constraint
#
# A truss bridge of 23 bars must sag by 0.12 m or more with a probability below 1 in 1,000. We choose the
# nominal sections of its horizontal bars and of its diagonals. Which is the lightest truss that will do?
#
# The simulator sees only actual sections, moduli and loads, and knows nothing of the design that they scatter
# around. So **every run made for one design is valid data for all the others**. We use that in two ways: by
# one call of `ar.optimize`, and in a BoTorch loop of our own.

# %%
import math

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import GenericMCObjective, qLogExpectedImprovement
from botorch.optim import optimize_acqf

import activerel as ar

truss = ar.test_functions.get("truss")


def mass(design):
    """In kg: 11 horizontal bars of 4 m and 12 diagonals, in steel. The sections are in cm^2."""
    return 0.785 * (11 * 4 * design["A1"] + 12 * math.sqrt(8) * design["A2"])


def inputs(design):
    sections = {name: ar.LogNormal(mean=1e-4 * area, cov=0.1) for name, area in design.items()}
    return truss.inputs.marginals | sections


problem = ar.DesignProblem(
    variables={"A1": (18, 28), "A2": (5, 12)},
    inputs=inputs,
    limit_state=truss.limit_state,
    threshold=truss.threshold,
    fails=truss.fails,
    cost=mass,
    max_pf=1e-3,
)

# %% [markdown]
# ## In one call
#
# The runs go where they decide the optimum. The design that comes back meets the limit at the upper end of
# its interval, and has been checked for failure modes that the surrogate does not know.

# %%
best = ar.optimize(problem, seed=0, q=4)
print(best)

_, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
ar.plots.cost_history(best, ax=axes[0])
ar.plots.safe_designs(best, ax=axes[1])
ar.plots.trade_off(best, ax=axes[2])
plt.show()

# %% [markdown]
# ## In a loop of your own
#
# `reliability_model` is a BoTorch model of the reliability index over the designs, from whatever runs there
# are. Here stock expected improvement looks for a lighter design that is likely to meet the constraint, and a
# study of that design adds the runs that it still needs. We accept a design only by the upper end of its
# interval.

# %%
torch.manual_seed(0)  # BoTorch draws its starting points from torch's own generator
QUICKLY = {
    "num_restarts": 1,
    "raw_samples": 16,
    "options": {"maxiter": 15},
    "retry_on_optimization_warning": False,
}


def as_design(X):
    return dict(zip(problem.variables, X, strict=True))


lightness = GenericMCObjective(lambda index, X: -mass(as_design(X.unbind(-1))).expand(index.shape[:-1]))
start = ar.optimize(problem, budget=24, seed=1, q=8)
runs, accepted = (start.X, start.Y), [{"A1": 28.0, "A2": 12.0}]

for step in range(4):
    model = ar.optimize(problem, data=runs, budget=0, seed=step).reliability_model
    improvement = qLogExpectedImprovement(
        model, -min(map(mass, accepted)), objective=lightness, constraints=model.outcome_constraints, eta=0.02
    )
    X, _ = optimize_acqf(improvement, model.bounds, q=1, **QUICKLY)
    design = as_design(X[0].tolist())
    study = ar.estimate(problem.at(design), data=runs, seed=step, q=4)
    runs = study.X, study.Y
    if study.status == "converged" and study.interval[1] <= problem.max_pf:
        accepted.append(design)
    print(f"{mass(design):5.0f} kg  pf {study.pf:.1e}  {len(study.X)} runs in all")

own = min(accepted, key=mass)

# %% [markdown]
# ## Is it right?
#
# This simulator is cheap enough to sample directly. With a costly one, make a study of `problem.at(design)`
# and check it with `ar.correct`.

# %%
true_pf = {}
for route, design in (("optimize", best.design), ("own loop", own)):
    true_pf[route] = ar.estimators.importance_sampling(problem.at(design), samples=20_000, seed=0).pf
    print(f"{route}: {mass(design):.0f} kg, pf {true_pf[route]:.2e} by importance sampling")

# %% tags=["test"]
assert max(true_pf.values()) <= 1.1 * problem.max_pf
assert best.status == "converged"
assert max(best.cost, mass(own)) < 1.05 * 937, "the lightest truss has about 937 kg"
