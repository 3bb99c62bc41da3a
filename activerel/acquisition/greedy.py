"""A greedy batch for criteria that depend only on how much of some variances the runs explain."""

from collections.abc import Callable

import torch
from torch import Tensor

_EXHAUSTED, _SHORTLIST = 1e-6, 48


def greedy_picks(
    among: Tensor, to_targets: Tensor, shares: Tensor, value: Callable[[Tensor], Tensor], pending: int, q: int
) -> list[int]:
    """Up to `q` candidates, each the best given the pending points and the earlier picks.

    Each pick updates the correlations by one rank, so the model is asked nothing further.

    Args:
        among: The `c x c` correlations of the candidates, of which the last `pending` are taken already.
        to_targets: Their `c x m` correlations with the quantities that are to be learnt.
        shares: The `m` weights of those quantities.
        value: The worth of explaining `b x m` shares of their variances.
    """
    count = len(among) - pending
    unknown, explained = torch.ones_like(among[0]), torch.zeros_like(shares)
    columns, picks = among[:0], list(range(count, len(among)))
    for step in range(pending + q):
        if step == len(picks):
            rows = (unknown[:count] > _EXHAUSTED).nonzero()[:, 0]
            if not len(rows):
                break
            gains = to_targets[:count].square().div_(unknown[:count, None].clamp_min(_EXHAUSTED))
            if step > pending:
                # Variance explained is a cheap guide to which candidates deserve their exact value.
                rows = rows[(gains @ shares)[rows].topk(min(_SHORTLIST, len(rows))).indices]
            picks.append(int(rows[value(explained + gains[rows]).nan_to_num(nan=-1).argmax()]))
        if step == pending + q - 1:
            break
        pick = picks[step]
        precision = unknown[pick].clamp_min(_EXHAUSTED).rsqrt()
        column, learnt = (among[pick] - columns[:, pick] @ columns) * precision, to_targets[pick] * precision
        to_targets = torch.addr(to_targets, column, learnt, alpha=-1)
        columns = torch.cat([columns, column[None]])
        unknown, explained = unknown - column.square(), explained + learnt.square()
    return picks[pending:]
