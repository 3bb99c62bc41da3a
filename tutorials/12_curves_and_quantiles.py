# %% [markdown]
# # Curves, quantiles and what-ifs
#
# A pipe is designed for a hoop stress of 300 MPa. The first question is how likely that is to be exceeded.
# The next ones come at once: and 340 MPa? Which stress is exceeded once in a million? What if the wall has
# corroded? Runs that were made for one of these questions serve the others too.

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import activerel as ar


def hoop_stress(pressure, diameter, wall):
    return pressure * diameter / (2 * wall)


inputs = {
    "pressure": ar.LogNormal(mean=7, cov=0.1),  # MPa
    "diameter": ar.LogNormal(mean=600, cov=0.01),  # mm
    "wall": ar.LogNormal(mean=10, cov=0.06),  # mm
}
stress = ar.simulators.pointwise(hoop_stress)
problem = ar.Problem(inputs, stress, threshold=300, fails="above", outputs="stress", units={"stress": "MPa"})
result = ar.estimate(problem, seed=0)
print(result)

# %% [markdown]
# ## The exceedance curve
#
# `result.curve` costs no run. Far from the study's own threshold it says `needs_runs`, and its band is wide:
# no run has ruled out a failure mode that would matter out there. `estimate_curve` goes on from the same
# runs, until every point has converged.

# %%
thresholds = [260, 300, 340, 380, 420]
free = result.curve(thresholds)
learnt = ar.estimate_curve(problem, thresholds, data=(result.X, result.Y), seed=0)
print(learnt)

_, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
ar.plots.curve(free, ax=axes[0]).set_title("With no further run", pad=24)
ar.plots.curve(learnt, ax=axes[1]).set_title(f"With {learnt.n_calls} more", pad=24)
plt.show()

# %% [markdown]
# ## A quantile
#
# This is the same curve read the other way: from a probability to a threshold.

# %%
limit = ar.estimate_quantile(problem, 1e-6, data=(learnt.result.X, learnt.result.Y), seed=0)
print(limit)

# %% [markdown]
# ## What if, and fragility
#
# A run depends on the simulator alone, so it still holds when the inputs' laws change. `what_if` gives a
# whole result for other laws, and `fragility` a curve against one input or one of its parameters. A wall
# that scatters more also reaches values that no run has tried, so this answer may say `needs_runs`, although
# failure has become likelier.

# %%
corroded = result.what_if({"wall": ar.LogNormal(mean=9, cov=0.08)})
print(f"corroded: pf {corroded.pf:.2e}, {corroded.status}")

ar.plots.curve(result.fragility("wall", [8.5, 9, 9.5, 10, 10.5], parameter="mean"))
plt.show()

# %% [markdown]
# ## Is it right?
#
# A product of lognormal variables is lognormal.


# %%
def exact(wall=10, wall_cov=0.06):
    means, covs, powers = np.array([7, 600, wall]), np.array([0.1, 0.01, wall_cov]), np.array([1, 1, -1])
    variances = np.log1p(covs**2)
    median = np.exp(powers @ (np.log(means) - variances / 2)) / 2
    return scipy.stats.lognorm(np.sqrt(variances.sum()), scale=median)


print("curve", ", ".join(f"{pf:.2e}" for pf in exact().sf(thresholds)))
print(f"quantile {exact().isf(1e-6):.1f} MPa; corroded {exact(9, 0.08).sf(300):.2e}")

# %% tags=["test"]
assert learnt.status == limit.status == "converged" != free.status
assert (abs(learnt.pf.numpy() - exact().sf(thresholds)) <= np.ptp(learnt.interval.numpy(), axis=-1)).all()
assert abs(limit.value - exact().isf(1e-6)) <= np.ptp(limit.interval)
assert abs(corroded.pf - exact(9, 0.08).sf(300)) <= np.ptp(corroded.interval)
