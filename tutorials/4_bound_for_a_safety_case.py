# %% [markdown]
# # A bound for a safety case
#
# Charges are fired at the centre of a spherical steel vessel. The blast sets its wall ringing, and the wall
# must not move by more than 3.5 mm. The safety case needs more than a best guess: it needs a figure that the
# probability of going further is confidently below.
#
# This is the example of section 4.2 in Perrin's *Point process-based approaches for the reliability analysis
# of systems modeled by costly simulators* (2021). The paper's values are confidential. **Ours are made up,
# and so is the shape of the pulse**, so the answer is not the paper's.
#
# The wall is a damped oscillator, `u'' + 2 damping frequency u' + frequency^2 u = pulse(t)`. The pulse
# depends on the radius of the charge and on three constants of the explosive. Lengths are in mm and times in
# ms.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import activerel as ar

TIMES = np.linspace(0, 1.2, 241)  # the first swing, which is the largest

inputs = {
    "radius": ar.Normal(mean=50, std=1),
    "energy": ar.LogNormal(mean=100, cov=0.05),
    "rise": ar.Uniform(lower=0.02, upper=0.04),
    "decay": ar.LogNormal(mean=0.3, cov=0.08),
    "damping": ar.Uniform(lower=0.02, upper=0.06),
    "frequency": ar.Normal(mean=5, std=0.15),  # rad/ms
}


def largest_displacement(radius, energy, rise, decay, damping, frequency):
    def motion(t, state):
        u, velocity = state
        pulse = 0.75 * energy * (radius / 50) ** 3 * (np.exp(-t / decay) - np.exp(-t / rise))
        return velocity, pulse - 2 * damping * frequency * velocity - frequency**2 * u

    return solve_ivp(motion, TIMES[[0, -1]], [0, 0], t_eval=TIMES, rtol=1e-8, atol=1e-10).y[0].max()


problem = ar.Problem(inputs, ar.simulators.pointwise(largest_displacement), threshold=3.5, fails="above")

# %% [markdown]
# ## Learn, then bound
#
# Many simulators would agree with the runs so far. Perrin's method draws such **sample paths** from the
# surrogate, finds the failure probability of each, and takes one of the highest as the bound. It then runs
# the simulator where that should tighten the bound most.
#
# A surrogate that has seen one way to fail is sure that there is no other, and so are all its paths. So
# before it stops, the study **explores**: it runs the simulator far out, where another mode could hide. Give
# it the case's target as `max_pf`, and it says "met" only once that is done. The paper does not explore, so
# `Perrin.paper()` is for comparisons, and meets no target.

# %%
method = ar.methods.Perrin(initial_points=20, bound_every=4)
result = ar.estimate(problem, method, budget=200, q=4, max_pf=1e-3, seed=0)
print(result)

bound = result.upper_bound(alpha=0.1, beta=0.1)
print(f"upper bound {bound:.2e}")

# %% [markdown]
# The bound has two risks. `alpha` is left to the surrogate: it gives a chance of at least 90 % that pf is
# below the bound. `beta` is left to our sampling of it: that statement holds with 90 % confidence. Smaller
# risks cost more paths and a higher bound, and no simulator call. `upper_bound` works after any method.
# Quote it only from a study that has converged, and has met its target.
#
# Both risks are **given the surrogate**. So a safety case should also show that the surrogate knows its own
# error: about 19 in 20 runs should lie within the interval that the other runs predict for them. The report
# holds that check, the paths behind the bound, and the assumptions in words.

# %%
ar.save_report(result, "runs/vessel.html", title="Containment vessel: displacement of the wall")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
ar.plots.upper_bound(result, ax=left)
ar.plots.leave_one_out(result, ax=right)
plt.show()

# %% [markdown]
# ## Is it right?
#
# Our made-up pulse is a difference of two exponentials, so the equation also has a solution in closed form.
# That is cheap enough to sample directly, with no surrogate.


# %%
def in_closed_form(X):
    radius, energy, rise, decay, damping, frequency = X.T[..., None]
    fading, ringing = damping * frequency, frequency * np.sqrt(1 - damping**2)
    cosine, sine, envelope = np.cos(ringing * TIMES), np.sin(ringing * TIMES), np.exp(-fading * TIMES)

    def response(rate):
        free = envelope * (cosine + (fading - rate) / ringing * sine)
        return (np.exp(-rate * TIMES) - free) / (rate**2 - 2 * fading * rate + frequency**2)

    return (0.75 * energy * (radius / 50) ** 3 * (response(1 / decay) - response(1 / rise))).max(-1)


cheap = ar.Problem(inputs, ar.simulators.from_numpy(in_closed_form), threshold=3.5, fails="above")
centres = [list(region.point.values()) for region in result.regions]
reference = ar.estimators.importance_sampling(cheap, centres=centres, samples=20_000, seed=0)
print(f"reference {reference.pf:.2e}, estimate {result.pf:.2e}, bound {bound:.2e}")

# %% tags=["test"]
assert np.allclose(cheap.evaluate(result.X)[:, 0], result.Y, rtol=1e-5)
low, high = result.interval
assert abs(result.pf - reference.pf) <= high - low + 2 * reference.cov * reference.pf
assert reference.interval[0] <= bound
assert (result.status, result.verdict) == ("converged", "met")
