"""What drives failure under a belief: where it happens, and which inputs it depends on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Generator, Tensor

from activerel._tensors import as_float64, no_autograd, to_numpy
from activerel._threads import one_scipy_thread
from activerel.estimators.credible import locate, sample_precisely
from activerel.inputs import Inputs
from activerel.models.ensemble import Ensemble
from activerel.models.predictor import FailureModel, Predictor
from activerel.sampling.designs import farthest_points
from activerel.sampling.resampling import systematic
from activerel.sampling.standard import without_correlation

_DRAWS, _STARTS = 4000, 24
_SAME_REGION, _LEAST_SHARE = 0.4, 0.005


@dataclass(frozen=True)
class Region:
    """A part of the failure set, around a point that is likelier than any failing point near it.

    Attributes:
        share: Its share of the failure probability.
        point: That design point in physical units. Likelihood is judged in standard normal space.
        distance: How many standard deviations the point lies from the medians.
    """

    share: float
    point: Mapping[str, float]
    distance: float


@no_autograd()
def find_drivers(
    belief: FailureModel, inputs: Inputs, landmarks: Tensor, generator: Generator
) -> tuple[tuple[Region, ...], dict[str, float]]:
    """The regions, largest first, and each input's importance."""
    nodes, log_failure = sample_precisely(belief, locate(belief, landmarks, generator), 0.015, generator)
    drawn = systematic(nodes.log_weights + log_failure, _DRAWS, generator)
    failing = nodes.U[drawn]
    margin = belief.members[0] if isinstance(belief, Ensemble) else belief
    assert isinstance(margin, Predictor)
    likely = failing[log_failure[drawn] > -math.log(2)]
    return _regions(margin, likely, failing, inputs), _importance(failing, inputs)


def _importance(failing: Tensor, inputs: Inputs) -> dict[str, float]:
    """Shares of the squared Wasserstein distance from each input's law to its law given failure.

    Both are taken in normal scores. For a plane far from the origin these are FORM's importance factors, but
    unlike a mean shift they do not cancel between opposite regions.
    """
    scores = without_correlation(inputs).to_standard(inputs.from_standard(failing)).sort(0).values
    ranks = torch.arange(len(scores), dtype=scores.dtype, device=scores.device)
    distances = (scores - torch.special.ndtri((ranks + 0.5) / len(scores))[:, None]).square().mean(0)
    return dict(zip(inputs.names, (distances / distances.sum()).tolist(), strict=True))


def _regions(margin: Predictor, likely: Tensor, failing: Tensor, inputs: Inputs) -> tuple[Region, ...]:
    if not len(likely):
        return ()
    cells = torch.cdist(likely, farthest_points(likely, likely[:0], _STARTS)).argmin(-1)
    members = [likely[cells == cell] for cell in cells.unique()]
    scale = float(margin.mean(likely).abs().median()) or 1.0
    with one_scipy_thread():
        found = torch.stack([_design_point(margin, U[U.norm(dim=-1).argmin()], scale) for U in members])
    points = found[:0]
    for point in found[found.norm(dim=-1).argsort()]:
        if not ((points - point).norm(dim=-1) < _SAME_REGION).any():
            points = torch.cat([points, point[None]])

    def shares_of(points: Tensor) -> Tensor:
        return torch.cdist(failing, points).argmin(-1).bincount(minlength=len(points)).double() / len(failing)

    points = points[shares_of(points) >= _LEAST_SHARE]
    rows = zip(shares_of(points).tolist(), inputs.from_standard(points).tolist(), points, strict=True)
    regions = [
        Region(share, dict(zip(inputs.names, x, strict=True)), float(u.norm())) for share, x, u in rows
    ]
    return tuple(sorted(regions, key=lambda region: -region.share))


def _design_point(margin: Predictor, start: Tensor, scale: float) -> Tensor:
    """The failing point nearest to the origin, by local search. The start itself if that goes astray."""

    def depth(u: np.ndarray) -> float:
        return -float(margin.mean(as_float64(u, start.device)[None])) / scale

    @torch.enable_grad()
    def slope(u: np.ndarray) -> np.ndarray:
        point = as_float64(u, start.device)[None].requires_grad_()
        return -to_numpy(torch.autograd.grad(margin.mean(point).sum(), point)[0][0]) / scale

    best = minimize(
        lambda u: (u @ u / 2, u),
        to_numpy(start),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": depth, "jac": slope},
        options={"maxiter": 40, "ftol": 1e-4},
    ).x
    is_better = (
        np.isfinite(best).all() and depth(best) > -0.01 and np.linalg.norm(best) <= float(start.norm())
    )
    return as_float64(best, start.device) if is_better else start
