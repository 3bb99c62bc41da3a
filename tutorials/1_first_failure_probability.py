# %% [markdown]
# # A first failure probability
#
# A steel rod holds up a walkway. Its strength, its diameter and the largest load of its life are all known
# only roughly. How likely is it to yield?
#
# Such a question has three parts: the **inputs**, which are random; a **simulator** that turns them into an
# output; and a rule that says which outputs are failures. The simulator, as a function of the inputs, is
# called the **limit state**. In machine-learning terms, we want the input probability of one level set of a
# costly black box.

# %%
import math

import matplotlib.pyplot as plt
import scipy.stats

import activerel as ar


def utilisation(strength, diameter, load):
    """Stress over strength. Think of it as a finite-element run that takes an hour."""
    return load / (math.pi * diameter**2 / 4) / strength


problem = ar.Problem(
    inputs={
        "strength": ar.LogNormal(mean=400, cov=0.07),  # MPa; cov is std / mean
        "diameter": ar.LogNormal(mean=30, cov=0.02),  # mm
        "load": ar.LogNormal(mean=120e3, cov=0.17),  # N
    },
    limit_state=ar.simulators.pointwise(utilisation),
    threshold=1.0,
    fails="above",
)

# %% [markdown]
# `pointwise` calls a function of plain floats, named like the inputs, once for each point. A function of an
# `n x d` tensor needs no wrapper.
#
# ## Why not Monte Carlo?
#
# Draw inputs, run the simulator, and count the failures. Here is what a thousand runs, six weeks of that
# solver's time, can tell:

# %%
counted = ar.estimators.monte_carlo(problem, samples=1000, seed=0)
print(f"{counted.pf * 1000:.0f} failures in 1000 runs, so pf is below about {counted.interval[1]:.1e}")

# %% [markdown]
# Nearly every draw lands where the rod is plainly safe. To know a probability `pf` within 10 % takes about
# `400 / pf` runs, which is hundreds of millions here.
#
# ## Active learning
#
# `estimate` fits a Gaussian process, the **surrogate**, to a few runs. It does the sampling on that, and
# spends each further run where the surrogate's doubt matters most to the answer.

# %%
result = ar.estimate(problem, seed=0)
print(result)

# %% [markdown]
# Read the **status** first.
#
# - `converged`: the interval is as narrow as you asked. `rtol=0.1`, the default, asks for 10 % each way.
# - `budget_exhausted`: the cap on calls came first. The figures are provisional.
# - `no_failure_found`: no run failed. That is no proof of safety; check the threshold and `fails`.
# - `limited_by_crashes`: the simulator crashed where it matters.
#
# [When something looks wrong](../docs/troubleshooting.md) has every status and warning.
#
# The **95 % interval** covers what the surrogate does not know and the error of sampling it. It takes your
# input laws and your simulator to be right, and it cannot cover a failure region that no run came near.
#
# The **reliability index** is the same figure on the scale that design codes use: the number of standard
# deviations beyond which a normal tail holds `pf`.
#
# ## Is it right?
#
# A product of lognormal variables is lognormal, so this problem has an exact answer.

# %%
means, covs, powers = (400, 30, 120e3), (0.07, 0.02, 0.17), (-1, -2, 1)
log_mean, log_variance = math.log(4 / math.pi), 0.0
for mean, cov, power in zip(means, covs, powers, strict=True):
    variance = math.log(1 + cov**2)
    log_mean += power * (math.log(mean) - variance / 2)
    log_variance += power**2 * variance
exact = scipy.stats.norm.cdf(log_mean / math.sqrt(log_variance))
print(f"exact {exact:.3e}, estimated {result.pf:.3e} from {result.n_calls} runs")

# %% tags=["test"]
low, high = result.interval
assert result.status == "converged"
assert abs(result.pf - exact) <= high - low

# %% [markdown]
# ## Look at it
#
# Some runs lie on the edge of failure near the **design point**, the likeliest way to fail. The others are
# spread wide, to find any second way, and the interval stays wide until they are done. The importance says
# which input is most worth knowing better.

# %%
_, axes = plt.subplot_mosaic("ab;cc", figsize=(10, 6.5), height_ratios=[3, 1], layout="constrained")
ar.plots.history(result, ax=axes["a"])
ar.plots.limit_state(result, ax=axes["b"])
ar.plots.importance(result, ax=axes["c"])
plt.show()

# %% [markdown]
# For your own problem, replace the inputs, the function and the threshold. Return the quantity itself, such
# as a stress, and never just "failed" or "safe": how near a run came to failing is what the surrogate learns
# from. If runs are costly, add `directory="runs/rod"`, and none is ever lost or repeated. After a
# change to the simulator, use a new directory: the stored runs no longer hold.
