# %% [markdown]
# # A training-style script
#
# A mass on two springs is struck by a pulse, and fails if it swings too far. The requirement is a failure
# probability below 5 %. The job that checks this may be killed at any time, must leave a log, and should stop
# as soon as the requirement is decided either way.
#
# `Study` is `estimate` with the loop left to you, much as an optimiser leaves you the training loop.

# %%
import logging
import sys
import tempfile

import matplotlib.pyplot as plt

import activerel as ar

log = logging.getLogger("oscillator")
log.addHandler(logging.StreamHandler(sys.stdout))
log.setLevel(logging.INFO)

REQUIREMENT = 0.05
oscillator = ar.test_functions.get("oscillator")
simulate = oscillator.limit_state
problem = ar.Problem(oscillator.inputs)  # no limit state: the study never calls the simulator itself

# %% [markdown]
# ## Callbacks
#
# A callback gets the study after each update of the surrogate. It is the place for TensorBoard or any other
# logger. One that returns `True` stops the study.
#
# Early intervals rest on a young surrogate, and each look is another chance to be misled. So this rule waits
# for three updates in a row that agree. It is here to show callbacks: `Study(max_pf=0.05)` makes the same
# decision, and also looks for hidden failure modes first.


# %%
def log_step(study):
    step = study.history[-1]
    log.info("%3d calls   pf %.4f   [%.4f, %.4f]", step.n_calls, step.pf, *step.interval)


def stop_when_decided(study):
    intervals = [step.interval for step in study.history[-3:]]
    is_met = all(high < REQUIREMENT for low, high in intervals)
    is_missed = all(low > REQUIREMENT for low, high in intervals)
    return len(intervals) == 3 and (is_met or is_missed)


# %% [markdown]
# ## The loop
#
# `directory` is the checkpoint. Each run is on disk once it is told, and there is nothing else to save.


# %%
def train(directory, killed_after=None):
    callbacks = [log_step, stop_when_decided]
    with ar.Study(problem, rtol=0.01, seed=0, directory=directory, callbacks=callbacks) as study:
        log.info("starting with %d runs done and %d pending", study.n_calls, len(study.pending))
        while not study.done:
            X = study.ask(q=4)
            if killed_after is not None and study.n_calls >= killed_after:
                raise KeyboardInterrupt
            study.tell(X, simulate(X))
        return study.result()


# %% [markdown]
# ## Kill it, and start it again
#
# The first job dies with a batch under way. The second is the same call. It gets those pending points first,
# and goes on exactly as a job that was never interrupted.

# %%
with tempfile.TemporaryDirectory() as directory:
    try:
        train(directory, killed_after=16)
    except KeyboardInterrupt:
        log.info("killed")
    result = train(directory)
print(result)

# %% tags=["test"]
unbroken = train(directory=None)
assert result.X.equal(unbroken.X)
assert result.pf == unbroken.pf

# %% [markdown]
# The status is `running`, because we stopped before the 1 % of `rtol` was reached. The interval is enough
# for the decision, and a later call with the same directory could still narrow it.

# %%
ax = ar.plots.history(result)
ax.axhline(REQUIREMENT, color="black", linestyle=":")
ax.annotate("Requirement", (result.n_calls, REQUIREMENT), ha="right", va="bottom")
plt.show()

# %% tags=["test"]
low, high = result.interval
assert high < REQUIREMENT
assert abs(result.pf - oscillator.reference_pf) <= high - low
