# %% [markdown]
# # A random field
#
# A timber beam of 6 m rests on two supports and carries a uniform load. Its stiffness varies along its
# length. How likely is it to sag by more than 30 mm?
#
# One random modulus for the whole beam would overstate the scatter, since stiff and soft stretches partly
# cancel. An independent modulus for each element would understate it. A **random field** lies between the
# two: values that are close together are alike.

# %%
import matplotlib.pyplot as plt
import numpy as np

import activerel as ar

SPAN, ELEMENTS, INERTIA = 6.0, 60, 4e-4  # m, and m^4
x = (np.arange(ELEMENTS) + 0.5) * SPAN / ELEMENTS
modulus = ar.LogNormal(mean=11, cov=0.2)  # GPa, at any one point

field = ar.RandomField(modulus, x, length=2.0, kernel="matern52")
print(f"{ELEMENTS} values from {field.terms} terms, which keep {field.variance_kept:.2%} of the variance")

_, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
ax.plot(x, ar.Inputs({"E": field}).sample(6, seed=0).T)
ax.set(title="Six beams", xlabel="Place [m]", ylabel="Modulus [GPa]")
plt.show()

# %% [markdown]
# The study works on the terms, and not on the 60 values. Each term costs two or three runs, so a smooth
# kernel is cheap, and the exponential one is not. [Random fields](../docs/dependence.md#random-fields) says
# how to choose the `length`.
#
# ## The study
#
# A `pointwise` function gets the field as one array. A solver's template can
# [write it as a list or as lines](../docs/simulators.md#placeholders).

# %%
# By virtual work: the moment of the load times that of a unit force at mid-span.
influence = x * (SPAN - x) / 2 * np.minimum(x, SPAN - x) / 2 * SPAN / ELEMENTS / INERTIA


def sag(E, load):
    """In mm, from GPa and kN/m."""
    return 1e-3 * load * (influence / E).sum()


def beam(E):
    inputs = {"E": E, "load": ar.Gumbel(mean=3.2, cov=0.12)}
    return ar.Problem(inputs, ar.simulators.pointwise(sag), threshold=30, fails="above", units={"E": "GPa"})


result = ar.estimate(beam(field), seed=0)
print(result)

# %% [markdown]
# ## How it fails
#
# At the design point the beam is soft around mid-span, where that matters most. The field counts as one input
# in the importance.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
ar.plots.field(result, ax=left)
ar.plots.importance(result, ax=right)
plt.show()

# %% [markdown]
# ## Is it right, and did the field matter?
#
# This simulator is cheap enough to sample directly.

# %%
direct = ar.estimators.importance_sampling(beam(field), samples=20_000, seed=0)
uniform = ar.estimate(beam(modulus), seed=0)
print(f"the field: {result.pf:.2e}, and sampled directly {direct.pf:.2e}")
print(f"one modulus for the whole beam: {uniform.pf:.2e}")

# %% tags=["test"]
low, high = result.interval
assert result.status == "converged"
assert abs(result.pf - direct.pf) <= high - low + 2 * direct.cov * direct.pf
assert abs(sag(11, 3.2) / (5 * 3.2 * SPAN**4 / (384 * 11 * INERTIA) * 1e-3) - 1) < 1e-3
assert uniform.pf > 2 * result.pf
