# %% [markdown]
# # An external solver on a Dask cluster
#
# A slender column carries a roof. A separate program computes the factor by which the load could grow before
# the column buckles: it reads an input deck and prints a listing. How likely is a factor below one? We want
# four runs going at a time, and none lost if the job dies.
#
# This needs the `dask` extra. So that it runs anywhere, the solver is a short script and the cluster is
# local.

# %%
import math
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import scipy.stats
from distributed import Client, LocalCluster

import activerel as ar

SOLVER = '''
"""The buckling load of a pinned round column, by inverse iteration on finite differences."""
from itertools import accumulate
from math import pi

deck = {key: float(value) for key, value in map(str.split, open("column.inp"))}
n = 400
shape = [min(i, n - i) for i in range(n + 1)]
for _ in range(12):
    bent = [0, *accumulate(accumulate(shape[:-1]))]
    bent = [bent[-1] * i / n - y for i, y in enumerate(bent)]
    eigenvalue, shape = shape[n // 2] / bent[n // 2] * (n / deck["LENGTH"]) ** 2, bent
print("LOAD FACTOR", eigenvalue * deck["MODULUS"] * pi * deck["DIAMETER"] ** 4 / 64 / deck["LOAD"])
'''

DECK = """\
LENGTH 3.0
MODULUS {{modulus}}
DIAMETER {{diameter}}
LOAD {{load}}
"""

workspace = tempfile.TemporaryDirectory()
folder = Path(workspace.name)
(folder / "solver.py").write_text(SOLVER)
(folder / "column.inp").write_text(DECK)

# %% [markdown]
# ## Wrap the program
#
# For each point, `Command` makes a folder, fills in the deck's `{{placeholders}}`, runs the program there and
# reads the output. A run that fails or times out is recorded as a crash, and the study goes on.

# %%
solver = ar.simulators.Command(
    [sys.executable, "solver.py"],
    template=folder / "column.inp",
    files=folder / "solver.py",
    pattern=r"LOAD FACTOR (\S+)",
    timeout=60,
)
laws = {"modulus": (2.1e11, 0.04), "diameter": (0.06, 0.015), "load": (75e3, 0.15)}  # mean and cov; Pa, m, N
inputs = {name: ar.LogNormal(mean=mean, cov=cov) for name, (mean, cov) in laws.items()}
problem = ar.Problem(inputs, solver, threshold=1.0)

print("one run by itself, to try the wrapper:", problem.evaluate([[2.1e11, 0.06, 75e3]]).item())

# %% [markdown]
# ## Run it on the cluster
#
# `q` is the number of runs that are out at a time. Threads will do as workers, since each only waits for its
# solver. With `directory`, the same call would resume the study.

# %%
local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
with LocalCluster(n_workers=4, processes=False, **local) as cluster, Client(cluster) as client:
    result = ar.estimate(problem, executor=client, q=4, directory=folder / "study", seed=0)
print(result)
workspace.cleanup()

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
ar.plots.history(result, ax=left)  # a step for each batch of four
ar.plots.limit_state(result, ax=right)
plt.show()

# %% [markdown]
# On a real cluster only the `LocalCluster` line changes, and the solver's `files` must be on a shared disk:
# see [parallel runs](../docs/parallel.md). If run times vary much, add `asynchronous=True`, and no worker
# waits for the slowest. On one machine, `workers=4` does the same with no Dask.
#
# ## Is it right?
#
# Euler's formula makes the load factor a product of lognormal variables.

# %%
log_mean, log_variance = math.log(math.pi**3 / 64 / 3.0**2), 0.0
for (mean, cov), power in zip(laws.values(), (1, 4, -1), strict=True):
    variance = math.log(1 + cov**2)
    log_mean += power * (math.log(mean) - variance / 2)
    log_variance += power**2 * variance
exact = scipy.stats.norm.cdf(-log_mean / math.sqrt(log_variance))
print(f"exact {exact:.3e}")

# %% tags=["test"]
low, high = result.interval
assert not result.crashes
assert abs(result.pf - exact) <= high - low
