"""How much failure depends on each input."""

import torch
from torch import Tensor

from activerel.inputs.joint import Inputs, without_correlation


def input_importance(failing: Tensor, inputs: Inputs) -> dict[str, float]:
    """Shares of the squared Wasserstein distance from each input's law to its law given failure.

    Both are taken in normal scores. For a plane far from the origin these are FORM's importance factors, but
    unlike a mean shift they do not cancel between opposite regions.
    """
    scores = without_correlation(inputs).to_standard(inputs.from_standard(failing)).sort(0).values
    ranks = torch.arange(len(scores), dtype=scores.dtype, device=scores.device)
    distances = (scores - torch.special.ndtri((ranks + 0.5) / len(scores))[:, None]).square().mean(0)
    return dict(zip(inputs.names, (distances / distances.sum()).tolist(), strict=True))
