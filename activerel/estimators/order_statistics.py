"""Which of the sorted per-path estimates bounds a quantile: section 2.1 of Perrin (2021).

A path lies above the `1 - alpha` quantile with probability `alpha`, and its estimate is too low at most half
the time. So each estimate exceeds the quantile with probability at least `alpha / 2`.
"""

import math

from scipy.stats import binom

from activerel._checks import check_between, check_count


def fewest_paths(alpha: float, beta: float) -> int:
    """The number of paths whose largest estimate is a bound."""
    check_between("alpha", alpha, 0, 1)
    check_between("beta", beta, 0, 1)
    return math.ceil(math.log(beta) / math.log1p(-alpha / 2))


def bound_rank(alpha: float, beta: float, paths: int | None) -> tuple[int, int]:
    """The least rank, from one and upwards, that meets eq. 11; and the number of paths, fewest by default."""
    needed = fewest_paths(alpha, beta)
    if paths is None:
        return needed, needed
    check_count("paths", paths)
    if paths < needed:
        raise ValueError(
            f"paths={paths} is too few for alpha={alpha:g} and beta={beta:g}; at least {needed} are needed."
        )
    # The rank fails if fewer than `paths - rank + 1` estimates exceed the quantile.
    allowed = int((binom.cdf(range(paths), paths, alpha / 2) <= beta).sum())
    return int(paths) + 1 - max(allowed, 1), int(paths)
