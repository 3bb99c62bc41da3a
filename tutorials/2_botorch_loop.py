# %% [markdown]
# # The criteria in your own BoTorch loop
#
# A system has two standard normal inputs and four ways to fail. You can run four simulations at a time, and
# you already have a BoTorch loop that you like. How likely is failure?
#
# The loop is that of Bayesian optimisation with another goal. It looks for no minimum: it learns where the
# output crosses zero, and only where the inputs are likely to fall.

# %%
import matplotlib.pyplot as plt
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

import activerel as ar

device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
torch.manual_seed(0)  # BoTorch draws its starting points from torch's own generator

problem = ar.test_functions.get("four_branch")
bounds = problem.inputs.bounds().to(device)


def fit(X, Y):
    # The simulator has no noise, and the model should know that. BoTorch's floor is 1e-6 of Y's variance.
    noise = 1e-5 * Y.var().expand_as(Y)
    model = SingleTaskGP(X, Y, noise, input_transform=Normalize(problem.inputs.dim, bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


# %% [markdown]
# ## Where accuracy matters
#
# `qSUR` scores a batch by how much of the misclassified probability it is expected to remove, summed over
# **nodes**. Plain draws of the inputs would put two nodes in a thousand in the failure set. So we draw them
# wider in standard normal space, and weight each by the true density over the wide one. The spread suits a
# reliability index of about 3, which need only be a guess. Nodes that fill the box would not do beyond two or
# three inputs: a handful would take all the weight.

# %%
dim = problem.inputs.dim
spread = (1 + 3**2 / dim) ** 0.5
Z = torch.randn(1024, dim, dtype=torch.float64, device=device)
nodes = problem.inputs.from_standard(spread * Z)
weights = torch.softmax((1 - spread**2) * Z.square().sum(-1) / 2, 0)

X = draw_sobol_samples(bounds, n=16, q=1, seed=1)[:, 0]
Y = problem.evaluate(X).to(device)
model = fit(X, Y)

for _ in range(12):
    criterion = ar.acquisition.qSUR(model, nodes, weights, threshold=0.0)
    batch, removed = optimize_acqf(
        criterion, bounds, q=4, num_restarts=2, raw_samples=128, options={"maxiter": 50}
    )
    X, Y = torch.cat([X, batch]), torch.cat([Y, problem.evaluate(batch).to(device)])
    model = fit(X, Y)
    print(f"{len(X)} runs; the last batch was expected to remove {removed:.0%} of the error")

# %% [markdown]
# The batches gather on the boundary, and most of all where it comes nearest to the likely inputs.

# %%
ticks = torch.linspace(-5, 5, 101, dtype=torch.float64)
grid = torch.cartesian_prod(ticks, ticks)
with torch.no_grad():
    predicted = model.posterior(grid[:, None].to(device)).mean.cpu()

_, ax = plt.subplots(figsize=(6, 5), layout="constrained")
ax.contourf(ticks, ticks, problem.evaluate(grid).view(101, 101).T, levels=[-99, 0], colors="0.88")
ax.contour(ticks, ticks, predicted.view(101, 101).T, levels=[0], colors="black", linewidths=1)
batches = ax.scatter(*X[16:].cpu().T, c=torch.arange(len(X) - 16) // 4 + 1)
ax.scatter(*X[:16].cpu().T, marker="x", color="grey")
ax.set(title="True failure set (grey), the model's edge (line)\nand the initial design (crosses)")
ax.set(xlabel="x1", ylabel="x2", aspect="equal")
plt.colorbar(batches, label="Batch")
plt.show()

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
# That estimate's interval covers sampling alone, and knows nothing of the model's error.
# `ar.estimators.upper_bound(model, problem)` allows for that, given your model.
#
# For an interval that does, hand your runs to `estimate`. It fits its own models to them, unless you pass
# `ar.methods.Auto(model=fit)`. With `budget=0` it makes no call of its own. Its status is then `converged`
# only if your runs also rule out other regions. Runs on the boundary often do not. The status is then
# `needs_runs`, and the interval's upper end can be a hundred times pf. Leave `budget=0` out, and a few
# exploring runs will close it.

# %%
result = ar.estimate(problem, data=(X, Y), budget=0, seed=0, device=device)
print(result)

# %% tags=["test"]
low, high = result.interval
assert abs(result.pf - problem.reference_pf) <= high - low
assert abs(on_model.pf / problem.reference_pf - 1) < 0.25, "a model that missed a large region would not pass"
