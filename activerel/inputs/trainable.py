"""Gradients with respect to the arguments of the inputs' laws."""

from collections.abc import Sequence

import torch
from torch import Tensor

from activerel.inputs.base import Marginal

_STEP = 1e-6
# Arguments that may lie near zero by chance, so that their size says nothing of a sensible step.
_PLACES = ("mean", "loc", "location", "mode", "lower", "upper", "low", "high")


def with_parameters(X: Tensor, Z: Tensor, laws: Sequence[Marginal]) -> Tensor:
    """The `n x d` physical points of normal scores `Z`, joined to the tensors that their laws were made of.

    A law holds plain numbers, so each derivative is a difference between two laws of the same kind.
    """
    changes = []
    for column, law in enumerate(laws):
        change = torch.zeros_like(X[:, column])
        for name, (tensor, value) in law.trainable.items():
            if float(tensor.detach()) != value:
                raise ValueError(
                    f"{name} of {law!r} has changed since. Make the problem anew after each step."
                )
            if law.has_atoms and not law.is_constant:
                raise ValueError(f"{law!r} has values with a probability of their own, and so no gradient.")
            spread = float(X[:, column].std(correction=0)) if name in _PLACES else 0.0
            step = _STEP * (max(abs(value), spread) or 1.0)
            low, high = (law.remade(name, value + k * step).from_standard(Z[:, column]) for k in (-1, 1))
            change = change + (high - low) / (2 * step) * (tensor - tensor.detach()).to(X).reshape(())
        changes.append(change)
    return X + torch.stack(changes, -1)
