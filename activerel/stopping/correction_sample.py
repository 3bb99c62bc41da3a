"""The correction step as a part of a learner: it hands out checks, and finds their runs among those told."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from botorch.models.model import Model
from scipy.spatial import KDTree
from torch import Generator, Tensor

from activerel._tensors import as_float64, draw_seed, make_generator, to_numpy
from activerel.data import Context, Dataset
from activerel.estimators.correction import Corrected, control_variate_estimate, importance_estimate
from activerel.estimators.correction_density import Checks, CorrectionDensity
from activerel.estimators.posterior import PfEstimate
from activerel.inputs.standard import finite_standard
from activerel.models.kriging.model import Kriging
from activerel.problem import Problem
from activerel.sampling.mixture import GaussianMixture
from activerel.stopping.base import Assessment
from activerel.surrogates.base import Surrogate
from activerel.surrogates.single import output_scale

DEFENSIVE_SHARE, FEWEST_CHECKS = 0.2, 100
_BLOCK = 256
_GOOD_DETECTION = 0.75
_MOST_MODELLED = 800
# In standard deviations: a point that the study would refuse as a repeat, and one that was told rounded.
_REPEAT, _ROUNDED = 2e-7, 1e-3


@dataclass(frozen=True)
class _Sample:
    """The checks that count so far. One whose run is still out is taken to agree with the model."""

    checks: Checks
    is_out: Tensor
    failed: Tensor
    crashed: Tensor


class CorrectionSample:
    """A fixed, endless sequence of independent checks of one surrogate.

    With `k` of them told, the first `k` count. So neither a run that was never asked for nor the order in
    which runs finish, which may depend on their outcome, can bias the estimate.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        mixture: GaussianMixture,
        runs: Dataset,
        context: Context,
        defensive_share: float,
        wanted_cov: float,
        generator: Generator,
    ) -> None:
        self.context, self.fixed = context, surrogate
        precision = max(wanted_cov / 3, 5e-4)
        self.density = CorrectionDensity(
            surrogate.posterior, mixture, defensive_share, len(runs.failures) > 0, precision, generator
        )
        self._seed = draw_seed(generator)
        self._blocks: list[Checks] = []
        self._old = self.runs = runs
        self._forgotten_crashes = 0
        self.update(runs)

    def _first(self, n: int) -> Checks:
        """Each block has its own seed, so the sequence does not depend on how far it was read before."""
        while sum(map(len, self._blocks)) < n:
            generator = make_generator(self._seed, len(self._blocks), device=self.context.device)
            checks, inputs = self.density.draw(_BLOCK, generator), self.context.problem.inputs
            self._blocks.append(replace(checks, U=finite_standard(inputs, inputs.from_standard(checks.U))))
        return sum(self._blocks[1:], self._blocks[0])[:n]

    def update(self, runs: Dataset) -> None:
        # A crash leaves the runs when a repeat of it gives an output.
        self._forgotten_crashes += int((~_among(self.runs.crashed, runs.crashed)).sum())
        self.runs = runs
        is_later = torch.arange(len(runs.U), device=runs.U.device) >= len(self._old.U)
        self._is_new = torch.cat([is_later, ~_among(runs.crashed, self._old.crashed)])
        checks = self._first(int(self._is_new.sum()) + _BLOCK)
        found = _match(checks.U, runs.visited, self._is_new)
        k = int(self._is_new[found[found >= 0].unique()].sum())
        found, crashed = found[:k], found[:k] >= len(runs.U)
        is_out = found < 0
        crash_fails = torch.full_like(runs.crashed[:, 0], self.context.on_crash != "safe", dtype=torch.bool)
        failed = torch.cat([runs.margin <= 0, crash_fails])[found].where(~is_out, checks.predicted[:k])
        self.sample = _Sample(checks[:k], is_out, failed, crashed)

    def __len__(self) -> int:
        return len(self.sample.checks)

    @property
    def calls(self) -> int:
        """The runs told since the checks began, whether they are checks or not."""
        return len(self.runs) - len(self._old) + self._forgotten_crashes

    @property
    def surprises(self) -> int:
        """The number of checks that failed where the surrogate rules failure out."""
        return int((self.sample.failed & self.sample.checks.ruled_out).sum())

    @property
    def surrogate(self) -> Surrogate:
        """The one that is checked. A check that crashes calls for the lower reading, if it had none."""
        is_unknown = len(self.runs.crashed) > 0 and self.context.on_crash not in ("fail", "safe")
        lower = self.fixed.if_crashes_are_safe or self.fixed.posterior
        build_model = partial(_with_checks, self.fixed, self.runs, len(self._old.U), self.context.problem)
        return replace(self.fixed, build_model=build_model, if_crashes_are_safe=lower if is_unknown else None)

    def next_points(self, q: int, pending: Tensor) -> Tensor:
        points = torch.cat([self.runs.visited, pending])
        is_new = torch.cat([self._is_new, self._is_new.new_ones(len(pending))])
        U = self._first(int(is_new.sum()) + q + _BLOCK).U
        return U[_match(U, points, is_new) < 0][:q]

    def assess(self) -> Assessment:
        """The better of the two estimates. It needs at least one check."""
        sample = self.sample
        best, by_importance, by_control = self._estimates(sample.failed)
        diagnostics = {
            "checks": len(self),
            "disagreements": int((sample.failed != sample.checks.predicted).sum()),
            "surrogate_pf": self.density.pf,
            "cov": best.cov,
            "is_pf": by_importance.pf,
            "is_cov": by_importance.cov,
            "cv_pf": by_control.pf,
            "cv_cov": by_control.cov,
            # Roughly the chance that some check would have met an unknown region as likely as the known ones.
            "detection": -math.expm1(-len(self) * self.density.pf / self.density.unseen_region),
        }
        pf, interval = self._answer(best, sample.failed)
        warnings, detection = self._warnings(best), diagnostics["detection"]
        if detection < _GOOD_DETECTION and not self.surprises:
            warnings += (
                "The checks vouch for the failure regions that the surrogate knows. A separate one of the "
                f"same probability would have been met with a chance of only about {detection:.0%}.",
            )
        return Assessment(pf, interval, warnings=warnings, diagnostics=diagnostics)

    def has_reached(self, assessment: Assessment, cov: float | None, fewest: int = FEWEST_CHECKS) -> bool:
        """Whether to stop. A short sample has too little chance of meeting a region that the model missed."""
        is_precise = (
            assessment.diagnostics["cov"] <= (cov or 1) and assessment.half_width <= self.context.rtol
        )
        return is_precise and len(self) >= fewest

    def if_crashes_are_safe(self) -> PfEstimate:
        failed = self.sample.failed & ~self.sample.crashed
        best = self._estimates(failed)[0]
        return PfEstimate(*self._answer(best, failed), best.cov, 0.0)

    def _estimates(self, failed: Tensor) -> tuple[Corrected, Corrected, Corrected]:
        by_importance = importance_estimate(self.density, self.sample.checks, failed)
        by_control = control_variate_estimate(self.density, self.sample.checks, failed)
        # The control variate is known to be the better while the model is any good. A close contest, decided
        # by noisy variances, would bias the winner.
        is_clear = by_control.pf <= 0 or by_importance.std < by_control.std / 2
        return (by_importance if is_clear else by_control), by_importance, by_control

    def _answer(self, best: Corrected, failed: Tensor) -> tuple[float, tuple[float, float]]:
        """Within the unit interval, and wide enough for either outcome of the runs that are still out."""
        open_terms = self.density.total * self.sample.checks.weights * self.sample.is_out / len(self)
        low = best.interval[0] - float(open_terms[failed].sum())
        high = best.interval[1] + float(open_terms[~failed].sum())
        pf, low, high = (min(max(value, 0.0), 1.0) for value in (best.pf, low, high))
        return pf, (low, high)

    def _warnings(self, best: Corrected) -> tuple[str, ...]:
        advice = "Pass these runs as data to a new study, so that its surrogate learns from them."
        if self.surprises:
            return (
                f"{self.surprises} of the {len(self)} checks failed where the surrogate rules failure out: "
                f"it has missed a region, whose size the checks can tell only roughly. {advice}",
            )
        if not best.interval[0] <= self.density.pf <= best.interval[1] and best.cov > self.context.rtol / 2:
            return (f"The checks contradict the surrogate, which gives {self.density.pf:.3e}. {advice}",)
        return ()


def _among(points: Tensor, others: Tensor) -> Tensor:
    return ((points[:, None] - others).abs() <= _REPEAT).all(-1).any(-1)


def _with_checks(surrogate: Surrogate, runs: Dataset, n_old: int, problem: Problem) -> Model | None:
    """The model that the user sees knows the checks' outputs too, where that is cheap."""
    model = surrogate.build_model()
    if not isinstance(model, Kriging) or not n_old < len(runs.U) <= _MOST_MODELLED:
        return model
    sign, threshold = output_scale(problem)
    return model.condition_on_observations(runs.X[n_old:], threshold + sign * runs.margin[n_old:, None])


def _match(checks: Tensor, points: Tensor, is_new: Tensor) -> Tensor:
    """For each check, the row of the point that answers it, or -1."""
    gaps, rows = KDTree(to_numpy(points)).query(to_numpy(checks), p=math.inf, distance_upper_bound=_REPEAT)
    found = as_float64(np.where(np.isfinite(gaps), rows, -1), checks.device).long()
    is_left = is_new.index_fill(0, found[found >= 0], False)
    for row in is_left.nonzero()[:, 0].tolist():
        is_near = (checks - points[row]).abs().amax(-1) <= _ROUNDED
        found[(is_near & (found < 0)).nonzero()[:1, 0]] = row
    return found
