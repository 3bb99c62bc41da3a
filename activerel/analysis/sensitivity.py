"""How much failure depends on each input, and on each output."""

import torch
from torch import Tensor

from activerel.inputs import Inputs, RandomField
from activerel.inputs.space import put
from activerel.surrogates.builder import Surrogate

_LEAST_SHARE = 0.001


def input_importance(failing: Tensor, inputs: Inputs) -> dict[str, float]:
    """Shares of the squared Wasserstein distance from each input's law to its law given failure.

    Both are taken in normal scores. For a plane far from the origin these are FORM's importance factors, but
    unlike a mean shift they do not cancel between opposite regions. A field has the sum over its terms.
    """
    space, scores = inputs.space, inputs.space.scores(failing)
    for name, law in inputs.marginals.items():
        if isinstance(law, RandomField):
            span = inputs.layout.spans[name]
            scores = put(scores, [*span], space.spread_out(failing)[:, span.start : span.stop])
    ranks = torch.arange(len(scores), dtype=scores.dtype, device=scores.device)
    normal = torch.special.ndtri((ranks + 0.5) / len(scores))[:, None]
    # A column of zeros is a constant, or has no term of its field.
    distances = ((scores.sort(0).values - normal).square().mean(0) * scores.any(0)).tolist()
    return {
        name: sum(distances[span.start : span.stop]) / sum(distances)
        for name, span in inputs.layout.spans.items()
    }


def output_shares(failing: Tensor, surrogate: Surrogate) -> dict[int, float]:
    """By column, largest first: the share of the failing points that each output decides.

    A method that models only the combined margin takes each point's outputs from the nearest failed run.
    """
    data = surrogate.data
    if len(surrogate.fits) == data.margins.shape[-1]:
        margins = surrogate.median_margins(failing)
    elif (failed := data.margin <= 0).any():
        margins = data.margins[failed][torch.cdist(failing, data.U[failed]).argmin(-1)]
    else:
        return {}
    shares, columns = (surrogate.deciding(margins).bincount().double() / len(failing)).sort(
        descending=True, stable=True
    )
    return {
        k: share for k, share in zip(columns.tolist(), shares.tolist(), strict=True) if share >= _LEAST_SHARE
    }
