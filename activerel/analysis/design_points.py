"""Where failure happens under a posterior: its regions, each with its design point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Generator, Tensor

from activerel._linalg import one_scipy_thread
from activerel._tensors import as_float64, no_autograd, to_numpy
from activerel.analysis.sensitivity import input_importance
from activerel.data import Dataset
from activerel.estimators.posterior import locate, sample_precisely
from activerel.inputs import Inputs
from activerel.inputs.space import StandardSpace
from activerel.inputs.tails import FARTHEST
from activerel.models.interfaces import Posterior, Predictor
from activerel.models.transforms import gradients
from activerel.sampling.designs import farthest_points
from activerel.sampling.resampling import systematic

_COV = 0.015
# In deviations, so that the search's own tolerance leaves a point in its cell.
_CELL_INSET = 1e-3
_NEXT_CELL = 1.5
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
def analyse_failures(
    posterior: Posterior, data: Dataset, inputs: Inputs, generator: Generator
) -> tuple[tuple[Region, ...], dict[str, float]]:
    """The regions, largest first, and each input's importance."""
    proposal = locate(posterior, data.failures, generator)
    nodes, log_failure = sample_precisely(posterior, proposal, _COV, generator)
    drawn = systematic(nodes.log_weights + log_failure, _DRAWS, generator)
    failing = nodes.U[drawn]
    likely = failing[log_failure[drawn] > -math.log(2)]
    return _regions(posterior.members[0], likely, failing, inputs), input_importance(failing, inputs)


def _regions(margin: Predictor, likely: Tensor, failing: Tensor, inputs: Inputs) -> tuple[Region, ...]:
    if not len(likely):
        return ()
    cells = torch.cdist(likely, farthest_points(likely, likely[:0], _STARTS)).argmin(-1)
    members = [likely[cells == cell] for cell in cells.unique()]
    scale = float(margin.mean(likely).abs().median()) or 1.0
    with one_scipy_thread():
        found = torch.stack(
            [_design_point(margin, U[U.norm(dim=-1).argmin()], scale, inputs.space) for U in members]
        )
    points, found = found[:0], found[found.norm(dim=-1).argsort()]
    if inputs.space.has_atoms:
        # Each cell along a region's edge has a best point. Only one with no likelier neighbour counts.
        found = found[~(torch.cdist(found, found) < _NEXT_CELL).tril(-1).any(-1)]
    for point in found:
        if not ((points - point).norm(dim=-1) < _SAME_REGION).any():
            points = torch.cat([points, point[None]])

    def shares_of(points: Tensor) -> Tensor:
        return torch.cdist(failing, points).argmin(-1).bincount(minlength=len(points)).double() / len(failing)

    points = points[shares_of(points) >= _LEAST_SHARE]
    rows = zip(shares_of(points).tolist(), inputs.space.from_standard(points).tolist(), points, strict=True)
    regions = [
        Region(share, dict(zip(inputs.names, x, strict=True)), float(u.norm())) for share, x, u in rows
    ]
    return tuple(sorted(regions, key=lambda region: -region.share))


def _design_point(margin: Predictor, start: Tensor, scale: float, space: StandardSpace) -> Tensor:
    """The failing point nearest to the origin, by local search. The start itself if that goes astray."""

    def depth(u: np.ndarray) -> float:
        return -float(margin.mean(as_float64(u, start.device)[None])) / scale

    def slope(u: np.ndarray) -> np.ndarray:
        return -to_numpy(gradients(margin, as_float64(u, start.device)[None])[0]) / scale

    constraint = [{"type": "ineq", "fun": depth, "jac": slope}, *_within_cells(start, space)]
    options = {"maxiter": 40, "ftol": 1e-4}
    solve = partial(minimize, jac=True, method="SLSQP", constraints=constraint, options=options)
    best = solve(lambda u: (u @ u / 2, u), to_numpy(start)).x
    is_better = (
        np.isfinite(best).all() and depth(best) > -0.01 and np.linalg.norm(best) <= float(start.norm())
    )
    return as_float64(best, start.device) if is_better else start


def _within_cells(start: Tensor, space: StandardSpace) -> list[dict[str, Any]]:
    """Constraints that keep each input on the atom where it starts. The margin has no slope to another."""
    if not space.has_atoms:
        return []
    x, columns = space.from_standard(start), list(space.atoms)
    cells = np.array([[*map(float, law.cell(x[column]))] for column, law in space.atoms.items()])
    low, high = cells.clip(-FARTHEST, FARTHEST).T
    inset = _CELL_INSET * np.minimum(high - low, 1)

    def room(u: np.ndarray) -> np.ndarray:
        z = to_numpy(space.scores(as_float64(u))[columns])
        return np.concatenate([z - low - inset, high - inset - z])

    return [{"type": "ineq", "fun": room}]
