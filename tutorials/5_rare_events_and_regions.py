# %% [markdown]
# # One in a billion, and several failure regions
#
# A system has four separate ways to fail, and together they occur about six times in a billion. A method must
# reach that far into the tails, and must not stop at the first region that it finds. Which should you use?

# %%
import matplotlib.pyplot as plt

import activerel as ar

problem = ar.test_functions.get("four_branch_rare")

# %% [markdown]
# ## Side by side
#
# A method is a name, or an object that carries settings. All run in the same loop and give the same `Result`.

# %%
ak_mcs, perrin = ar.methods.AKMCS(max_pool=100_000), ar.methods.Perrin(bound_every=40)
methods = ["auto", "bss", ak_mcs, "psi", "metaal-ois", perrin]

results = {}
print(f"reference {problem.reference_pf:.2e}")
for method in methods:
    result = ar.estimate(problem, method, budget=300, q=4, seed=0)
    results[result.method] = result
    low, high = result.interval
    answer = f"{result.pf:.2e} [{low:.2e}, {high:.2e}]"
    print(f"{result.method:<11} {answer} {result.n_calls:>4} calls, {result.status}")

# %% [markdown]
# AK-MCS classifies a pool of Monte Carlo draws, and no pool that fits in memory holds such a failure. What
# matters is that it says so, and does not call a zero converged.

# %%
print(results["ak-mcs"])

# %% tags=["test"]
assert results["ak-mcs"].status != "converged"

for name in ("auto", "bss"):
    low, high = results[name].interval
    assert abs(results[name].pf - problem.reference_pf) <= high - low

# %% [markdown]
# ## The regions
#
# Each region has a share of the probability and a design point, its likeliest way to fail. Two of the four
# regions hold nearly all of it, and those below half a per cent are not listed. The plots show where each
# method spent its runs.

# %%
for region in results["auto"].regions:
    point = ", ".join(f"{name} = {x:+.2f}" for name, x in region.point.items())
    print(f"{region.share:4.0%} around {point}")

figure, axes = plt.subplots(3, 2, figsize=(10, 14), layout="constrained")
for ax, (name, result) in zip(axes.flat, results.items(), strict=True):
    ar.plots.limit_state(result, ax=ax)
    ax.set_title(name, pad=36)
plt.show()

# %% [markdown]
# ## If you know the ways to fail, say so
#
# This output is the least of four smooth margins, and its kinks are hard to learn. When the simulator can
# return all four, declare a series system. The default method then models each, and needs fewer runs.

# %%
system = ar.test_functions.get("four_branch_rare", components=True)
result = ar.estimate(system, q=4, seed=0)
print(result)

# %% tags=["test"]
assert len(results["auto"].regions) >= 2
low, high = result.interval
assert abs(result.pf - system.reference_pf) <= high - low

# %% [markdown]
# ## Which to choose
#
# Start with `auto`. Take `bss` as a second opinion on a very small probability, `psi` when the simulator only
# says "safe" or "failed", `perrin` when the bound is what you will report, and `metaal-ois` or `ar.correct`
# when the answer must not rest on the surrogate. One seed on one problem ranks nothing: see
# [choosing a method](../docs/choosing.md).
