# %% [markdown]
# # Rare failures of a neural network
#
# A classifier tells three kinds of wine apart from 13 laboratory measurements. It gets a certain bottle
# right. But the measurements are noisy: how often would it get that bottle wrong?
#
# A test set cannot show an error rate of one in a million, and an adversarial example shows only that an
# error is possible. This is a failure probability, with the noise as the inputs and the network as the limit
# state.

# %%
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_wine
from torch import nn

import activerel as ar

torch.manual_seed(0)  # for the network's first weights

wine = load_wine()  # it comes with scikit-learn
features, labels = torch.tensor(wine.data), torch.tensor(wine.target)
centre, spread = features.mean(0), features.std(0)

network = nn.Sequential(nn.Linear(13, 16), nn.Tanh(), nn.Linear(16, 3)).double()
optimiser = torch.optim.Adam(network.parameters(), lr=0.02, weight_decay=0.01)
for _ in range(200):
    optimiser.zero_grad()
    nn.functional.cross_entropy(network((features - centre) / spread), labels).backward()
    optimiser.step()

# %% [markdown]
# ## The network as a limit state
#
# Any module that maps `n x d` points to outputs will do. It is called under `no_grad` with float64 on the
# CPU, so a float32 or GPU network needs `X.to(...)` in its `forward`. Put it in `eval` mode: dropout would
# make the output random.
#
# Return logits and not the predicted class, because they say how near an error is. The bottle is misjudged
# when either rival overtakes the right class, which makes a series system of two margins.


# %%
class Lead(nn.Module):
    """How far the right class's logit is ahead of each other one."""

    def __init__(self, network, label):
        super().__init__()
        self.network, self.label = network, label
        self.rivals = [other for other in range(3) if other != label]

    def forward(self, X):
        logits = self.network((X - centre) / spread)
        return logits[:, [self.label]] - logits[:, self.rivals]


bottle = 40
measurements = zip(wine.feature_names, features[bottle].tolist(), (0.22 * spread).tolist(), strict=True)
problem = ar.Problem(
    inputs={name: ar.Normal(mean=value, std=noise) for name, value, noise in measurements},
    limit_state=Lead(network, int(labels[bottle])).eval(),
    system="series",
)

result = ar.estimate(problem, q=8, seed=0)
print(result)

# %% [markdown]
# ## Which noise does it?
#
# The importance says which instrument to improve. The design point is the likeliest adversarial example.

# %%
worst = torch.tensor(list(result.regions[0].point.values()), dtype=torch.float64)
print("the lead over each rival, as measured:", problem.evaluate(features[[bottle]])[0].tolist())
print("and at the design point:", problem.evaluate(worst[None])[0].tolist())

ar.plots.importance(result)
plt.show()

# %% [markdown]
# ## Is it right?
#
# A surrogate pays when a call is costly: a large model, a paid service, or a network inside a simulation.
# This network is so cheap that sampling it directly is faster, and that is also the way for the thousands of
# inputs of an image, where a Gaussian process is of no use.

# %%
direct = ar.estimators.importance_sampling(problem, seed=0)
print(f"direct {direct.pf:.2e} from {direct.n_evaluations:,} calls; {result.pf:.2e} from {result.n_calls}")

low, high = result.interval
assert abs(result.pf - direct.pf) <= high - low + 2 * direct.cov * direct.pf
