# %% [markdown]
# # Rare failures of a neural network
#
# A classifier reads handwritten digits of 8 by 8 pixels. It gets a certain image right. But the sensor is
# noisy: how often would it get that image wrong?
#
# A test set cannot show an error rate of one in a million, and an adversarial example shows only that an
# error is possible. This is a failure probability, with the 64 pixels as the inputs and the network as the
# limit state. We estimate it from a hundred calls or two, and then train the network to make it smaller.

# %%
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn

import activerel as ar

torch.manual_seed(0)  # for the network's first weights

digits = load_digits()  # E. Alpaydin's data (1998), which come with scikit-learn
images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
train, test = slice(0, 1400), slice(1400, None)

network = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def training_loss():
    return nn.functional.cross_entropy(network(images[train]), labels[train])


def accuracy():
    return (network(images[test]).argmax(-1) == labels[test]).float().mean().item()


optimiser = torch.optim.Adam(network.parameters(), lr=0.01, weight_decay=1e-4)
for _ in range(300):
    optimiser.zero_grad()
    training_loss().backward()
    optimiser.step()
print(f"test accuracy {accuracy():.1%}")

# %% [markdown]
# ## The network as a limit state
#
# The limit state gets `n x 64` points in float64 on the CPU, so a float32 or GPU network needs `X.to(...)`.
# Put a network with dropout or batch normalisation in `eval` mode.
#
# Return logits and not the predicted class, because they say how near an error is. The image is misread when
# the best rival overtakes the right class. With `gradient="autograd"`, each call also gives the slope in all
# 64 pixels, which would otherwise take 64 calls.

# %%
NOISE = 0.145


def misreading(index):
    label = int(labels[index])

    def lead(X):
        logits = network(X.float())
        return logits[:, label] - logits[:, torch.arange(10) != label].amax(-1)

    pixels = [ar.Normal(mean=value, std=NOISE) for value in images[index].tolist()]
    return ar.Problem(pixels, lead, gradient="autograd")


index = 0
problem = misreading(index)
result = ar.estimate(problem, q=4, seed=0)
print(result)

# %% [markdown]
# ## Which noise does it?
#
# The design point is the likeliest adversarial example, and the importance says which pixels bring it about.

# %%
worst = torch.tensor(list(result.regions[0].point.values()))
importance = torch.tensor(list(result.importance.values()))

_, axes = plt.subplots(1, 3, figsize=(7, 2.7))
titles = [f"The image: a {labels[index]}", "At the design point", "Importance"]
for ax, title, picture in zip(axes, titles, [images[index], worst.clamp(0, 1), importance], strict=True):
    ax.imshow(picture.view(8, 8).numpy(), cmap="Greys")
    ax.set(title=title, xticks=[], yticks=[])
plt.show()

# %% [markdown]
# ## Is it right?
#
# A surrogate pays when a call is costly: a large model, a paid service, or a network inside a simulation.
# This network is so cheap that we can also sample it directly.

# %%
direct = ar.estimators.importance_sampling(problem, seed=0)
print(f"direct {direct.pf:.2e} from {direct.n_evaluations:,} calls; {result.pf:.2e} from {result.n_calls}")

# %% tags=["test"]
low, high = result.interval
assert abs(result.pf - direct.pf) <= high - low + 2 * direct.cov * direct.pf

# %% [markdown]
# ## Training against the failure probability
#
# `log_pf` is a tensor that depends on the weights, so it can join the loss. Say that this image must be
# misread less than once in a billion times. The penalty acts until that holds with some room, and the usual
# loss keeps the network good at the rest. For many images, take another one at each step.

# %%
target, before = torch.tensor(1e-10).log(), accuracy()
optimiser = torch.optim.Adam(network.parameters(), lr=0.001, weight_decay=1e-4)
for step in range(20):
    optimiser.zero_grad()
    log_pf = ar.estimators.log_pf(problem, samples=2000, seed=step)
    (training_loss() + 0.01 * (log_pf - target).relu()).backward()
    optimiser.step()
    if step % 5 == 0:
        print(f"step {step}: pf {log_pf.exp().item():.1e}")

# %% [markdown]
# Training can exploit whatever an estimate overlooks, so the result is checked with a larger search. It
# holds for this image and this noise alone.

# %%
after = ar.estimators.importance_sampling(problem, seed=1)
print(f"pf {direct.pf:.1e} -> {after.pf:.1e}; test accuracy {before:.1%} -> {accuracy():.1%}")

# %% tags=["test"]
assert after.pf < 1e-9 < direct.pf
assert accuracy() > before - 0.02
