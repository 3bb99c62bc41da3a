# %% [markdown]
# # The criteria in your own BoTorch loop
#
# A system has two standard normal inputs and four ways to fail. You can run four simulations at a time, and
# you already have a BoTorch loop that you like. How likely is failure?
#
# The loop is that of Bayesian optimisation with another goal. It looks for no minimum: it learns where the
# output crosses zero, and only where the inputs are likely to fall.

# %%
import os

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

import activerel as ar

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
torch.manual_seed(0)  # BoTorch draws its starting points from torch's own generator

problem = ar.test_functions.get("four_branch")
bounds = problem.inputs.bounds().to(device)


def fit(X, Y):
    # The simulator has no noise, and the model should know that.
    noise = torch.full_like(Y, 1e-4)
    model = SingleTaskGP(X, Y, noise, input_transform=Normalize(problem.inputs.dim, bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


# %% [markdown]
# ## Where accuracy matters
#
# `qSUR` scores a batch by how much of the misclassified probability it is expected to remove, summed over
# **nodes**. Plain draws of the inputs would put two nodes in a thousand in the failure set. So we spread the
# nodes over the box, and weight each by the inputs' density.

# %%
nodes = draw_sobol_samples(bounds, n=256 if SMOKE_TEST else 1024, q=1, seed=0)[:, 0]
weights = problem.inputs.log_prob(nodes).exp()

X = draw_sobol_samples(bounds, n=16, q=1, seed=1)[:, 0]
Y = problem.evaluate(X).to(device)
model = fit(X, Y)

for _ in range(7 if SMOKE_TEST else 12):
    criterion = ar.acquisition.qSUR(model, nodes, weights, threshold=0.0)
    batch, removed = optimize_acqf(
        criterion, bounds, q=4, num_restarts=2, raw_samples=128, options={"maxiter": 15 if SMOKE_TEST else 50}
    )
    X, Y = torch.cat([X, batch]), torch.cat([Y, problem.evaluate(batch).to(device)])
    model = fit(X, Y)
    print(f"{len(X)} runs; the last batch was expected to remove {removed:.0%} of the doubt")

# %% [markdown]
# `UFunction(model)` and `ExpectedFeasibility(model)` fit in the same place and need no nodes. They ignore the
# inputs' density, so they also spend runs on parts of the boundary that hardly ever occur.
#
# ## From the model to a probability
#
# Every estimator takes a `model`, whose mean then stands in for the simulator.

# %%
on_model = ar.estimators.importance_sampling(problem, model=model, samples=5000, seed=0, device=device)
print(f"on the model {on_model.pf:.2e}, reference {problem.reference_pf:.2e}")

# %% [markdown]
# That estimate's interval covers sampling alone, and knows nothing of the model's error. For one that does,
# hand your runs to `estimate`. With `budget=0` it makes no call of its own, so it cannot make its last checks
# for other regions, and its status says so. Give it a budget to let it finish.

# %%
result = ar.estimate(problem, data=(X, Y), budget=0, seed=0, device=device)
print(result)

low, high = result.interval
assert abs(result.pf - problem.reference_pf) <= high - low
assert abs(on_model.pf / problem.reference_pf - 1) < 0.25, "a model that missed a large region would not pass"
