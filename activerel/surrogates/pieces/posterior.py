"""The calibrated posterior of one smooth piece, from its own runs and the inequalities of the others."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from activerel.models.ensemble import Ensemble
from activerel.models.kriging.fit import Fit
from activerel.models.kriging.inequalities import with_inequalities
from activerel.models.kriging.predictor import KrigingPredictor
from activerel.models.transforms import WarpedPredictor
from activerel.surrogates.calibration import Calibration, Calibrator
from activerel.surrogates.pieces.evidence import FREE, OWN, Evidence, Piece

# As for the smooth models, past so many runs the evidence is discounted, so that a runner-up keeps a say.
_FULL_EVIDENCE_RUNS, _LEAST_WEIGHT = 10, 0.1
# The exact posterior is cut off at each inequality, and its Gaussian stand-in is not. Those false tails would
# swamp a rare event, so they are trimmed so many deviations sooner than a smooth model's.
_SOONER_TRIM = 1.5


class PiecePosterior:
    """The models of the piece that has these `roles` for the runs.

    Attributes:
        U: The piece's own runs.
        y: Their margins.
        likeliest: The best model.
        ensemble: The best two, and a wide member.
        inflation: The factor on all their deviations.
    """

    def __init__(
        self,
        evidence: Evidence,
        roles: np.ndarray,
        U: Tensor,
        y: Tensor,
        calibrator: Calibrator,
        options: Calibration,
    ) -> None:
        sides, dim = torch.as_tensor(roles, device=U.device).to(U), U.shape[-1]
        is_own, is_bound = sides == OWN, (sides != OWN) & (sides != FREE)
        self.U, self.y, self._bounds = U[is_own], y[is_own], (U[is_bound], y[is_bound], sides[is_bound])
        discount = min(1.0, _FULL_EVIDENCE_RUNS / len(self.y)) ** 0.5
        pieces = evidence.pieces(roles, 4, -math.log(_LEAST_WEIGHT) / discount)[:2]
        weights = [math.exp(discount * (piece.score - pieces[0].score)) for piece in pieces]
        weights = [weight / sum(weights) for weight in weights if weight >= _LEAST_WEIGHT]
        self.inflation, wide = calibrator.factors(max(len(self.y), dim + 2), dim)
        members = [self._model(piece, self.inflation) for piece in pieces[: len(weights)]]
        if options.wide_member:
            members.append(self._model(pieces[0], self.inflation * wide))
            weights = [*((1 - options.wide_weight) * weight for weight in weights), options.wide_weight]
        self.likeliest, self.ensemble = (
            members[0],
            Ensemble(members, weights, max(options.trim_beyond - _SOONER_TRIM, 0)),
        )

    def _model(self, piece: Piece, inflation: float) -> WarpedPredictor:
        """The inequalities come after the inflation, which would otherwise reopen what they rule out."""
        prior, (U, y, sides) = piece.prior, self._bounds
        params = replace(prior.params, variance=piece.variance * inflation**2)
        excess = params.nugget * (prior.noise(self.U) - 1)
        kriging = KrigingPredictor(Fit(prior.points(self.U), prior.warp(self.y), params, math.nan, excess))
        rows = (bounds := prior.warp(y)).isfinite()
        kriging = with_inequalities(kriging, prior.points(U[rows]), bounds[rows], sides[rows])
        noise = replace(prior.noise, variance=params.nugget * piece.variance) if params.spec.noisy else None
        return WarpedPredictor(kriging, prior.coordinates, prior.warp, noise=noise)

    def residuals(self, U: Tensor, y: Tensor) -> Tensor:
        """Of new runs, in the deviations that the best model had before it was inflated."""
        mean, variance = self.likeliest.inflated(1 / self.inflation).run_moments(U)
        return ((self.likeliest.warp(y) - mean) * variance.rsqrt()).nan_to_num(nan=math.inf)
