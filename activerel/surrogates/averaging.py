"""The default surrogate: several kriging models of each margin, weighed by their evidence and calibrated."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Generator, Tensor

from activerel._checks import check_choice
from activerel._options import flag, number, options_of, several
from activerel.data import Dataset
from activerel.models.ensemble import Ensemble
from activerel.models.interfaces import Predictor
from activerel.models.kriging.fit import merge_repeats
from activerel.models.kriging.hyperparameters import KrigingSpec
from activerel.models.kriging.predictor import KrigingPredictor
from activerel.surrogates.base import MarginFit, MarginModel, Output, SurrogateOptions
from activerel.surrogates.calibration import Calibration, Calibrator, Residuals
from activerel.surrogates.candidates import (
    MOST_ADDITIVE_INPUTS,
    ActiveSubspaceCandidate,
    Candidate,
    WarpedCandidate,
    plausible_scales,
)
from activerel.surrogates.discontinuity import JUMP_RATIO, has_jump, with_classifier
from activerel.surrogates.selection import ModelSelection, Selection

_IN_ANY_COORDINATES = ("matern32", "quadratic", "rbf", "noisy", "warped")
_OPTIONAL = (*_IN_ANY_COORDINATES, "physical", "active-subspace", "additive", "squares")
# The result warns above this root mean square of the residuals, and this share of noise in the spread.
_POOR_RESIDUALS, _NOTABLE_NOISE = 2.0, 0.003


@dataclass(frozen=True, kw_only=True)
class Averaging(Selection, SurrogateOptions):
    """The default method's surrogate. Each growth is a factor on the number of runs.

    Args:
        model: As for `Auto`. The candidates then only stand in at the steps where it raises.
        top_models: The most models that get a weight.
        least_weight: A model with less, relative to the best, gets none.
        full_evidence_runs: Past this many runs, log evidence is scaled by the root of this over the runs. No
            candidate is the true model, and so a runner-up keeps a say.
        refit_growth: Until then the top models keep their length scales.
        review_growth: All candidates are refitted and ranked again. After an outlier `refit_growth` applies.
        restart_growth: Fresh starts are tried too, since a warm start follows one optimum.
        without: Candidates to leave out: `"matern32"`, `"quadratic"`, `"rbf"`, `"noisy"`, `"warped"`,
            `"active-subspace"`, `"additive"`, `"squares"`, or `"physical"` for all in physical coordinates.
        parameter_price: In log evidence, the charge for a noise level or a warp.
        angle_price: The charge for each angle of an active subspace.
        smoothness_price: The charge for an RBF or additive kernel, which is the surest of itself when wrong.
        calibration: A `Calibration`.
        discontinuity: Where the margin jumps at zero, use only the side of the failed runs.
        jump_ratio: It jumps if it is so many times steeper across zero than on either side.
    """

    name: ClassVar[str] = "averaging"
    without: tuple[str, ...] = several((), partial(check_choice, choices=_OPTIONAL))
    parameter_price: float = number(2.0, -math.inf)
    angle_price: float = number(1.0, -math.inf)
    smoothness_price: float = number(4.0, -math.inf)
    calibration: Calibration = options_of(Calibration())
    discontinuity: bool = flag(True)
    jump_ratio: float = number(JUMP_RATIO, 1)

    def start(self, output: Output) -> MarginModel:
        return _AveragedModel(self, output)

    def candidates(self, output: Output) -> list[Candidate]:
        inputs, linear = output.inputs, KrigingSpec("matern52", "linear")
        scales = partial(plausible_scales, -output.sign * output.threshold)
        # Physical coordinates add nothing when they are an affine image of standard ones.
        is_affine = inputs.is_gaussian or "physical" in self.without
        named: list[tuple[str, Candidate]] = []
        for to in [None] if is_affine else [None, inputs.from_standard]:
            named += [
                ("matern52", Candidate(KrigingSpec("matern52"), to)),
                ("matern32", Candidate(KrigingSpec("matern32", "linear"), to)),
                ("quadratic", Candidate(KrigingSpec("matern52", "quadratic"), to)),
                ("rbf", Candidate(KrigingSpec("rbf", "quadratic"), to, self.smoothness_price)),
                ("noisy", Candidate(replace(linear, noisy=True), to, self.parameter_price)),
                ("warped", WarpedCandidate(linear, to, self.parameter_price, scales)),
            ]
        if inputs.dim > 1:
            for spec in (KrigingSpec("matern32", "linear"), linear):
                rotated = ActiveSubspaceCandidate(spec, None, self.angle_price, is_plain=False)
                named.append(("active-subspace", rotated))
        if 1 < inputs.dim <= MOST_ADDITIVE_INPUTS:
            additive = KrigingSpec("matern52", "quadratic", additive=True)
            named.append(("additive", Candidate(additive, None, self.smoothness_price)))
        if inputs.dim > 2:
            named.append(("squares", Candidate(linear, _with_squares, is_plain=False)))
        return [candidate for name, candidate in named if name not in self.without]


def _with_squares(U: Tensor) -> Tensor:
    """For a trend in each input and its square. In many dimensions a full quadratic is too much to learn."""
    return torch.cat([U, U.square()], dim=-1)


class ModelAverage:
    """The calibrated average of the top models of a smooth margin."""

    def __init__(self, options: Averaging, output: Output) -> None:
        candidates, to_physical = options.candidates(output), output.inputs.from_standard
        self.selection = ModelSelection(candidates, options, output, to_physical)
        self.calibrator, self._seen = Calibrator(options.calibration), 0

    def update(self, U: Tensor, y: Tensor, generator: Generator) -> MarginFit:
        """The fit to all these runs, of which the earlier ones must be those given before."""
        selection, calibrator, seen = self.selection, self.calibrator, self._seen
        if len(y) > seen:
            has_outlier = seen > 0 and calibrator.observe(selection.top, U[seen:], y[seen:])
            selection.refit(U, y, generator, has_outlier)
            self._seen = len(y)
        ensemble, inflation = calibrator.inflate(selection.top, *U.shape)
        residuals = Residuals(selection.top[0][0], *merge_repeats(U, y), calibrator.outliers)
        return MarginFit(ensemble, selection.model, selection.warnings, True, inflation, residuals)


class _AveragedModel(MarginModel):
    """One average for all the runs, and one for the safe runs alone for as long as the margin jumps."""

    def __init__(self, options: Averaging, output: Output) -> None:
        self._options, self._output = options, output
        self._smooth, self._safe_side = (ModelAverage(options, output) for _ in range(2))

    def fit(self, data: Dataset, y: Tensor, generator: Generator) -> MarginFit:
        label, warnings = self._output.label, []
        jumps = self._options.discontinuity and has_jump(data.U, y, self._options.jump_ratio)
        average = self._safe_side if jumps else self._smooth
        fit = average.update(*((data.U[y > 0], y[y > 0]) if jumps else (data.U, y)), generator)
        if jumps:
            assert isinstance(fit.posterior, Ensemble)
            fit = replace(fit, posterior=with_classifier(fit.posterior, data.U, y), residuals=None)
            warnings.append(
                f"{label} jumps where failure begins, or is clipped there, so only the side of each failed "
                "run was used. That can cost many runs. If you can, return a margin that passes smoothly "
                "through the threshold."
            )
        elif (error := math.sqrt(average.calibrator.mean_square)) > _POOR_RESIDUALS:
            is_widened = self._options.calibration.by_residuals
            widened = ", and the interval was widened to match" if is_widened else ""
            split = "If it is the least or largest of several margins, return them all and set system=. "
            warnings.append(
                f"{label} is hard to predict: the latest runs were {error:.1f} times as far off as the model "
                f"expected{widened}. {'' if self._output.is_of_system else split}"
                "To check the answer against the simulator, use activerel.correct."
            )
        if (noise := _noise_share(average.selection.top[0][0].predictor)) > _NOTABLE_NOISE:
            warnings.append(
                f"{label} scatters by about {noise:.1%} of its spread around a smooth function, and pf is "
                "that of the smooth function. Tighten the solver's tolerances, print more digits, or make "
                "the source of the scatter an input."
            )
        return replace(fit, warnings=(*fit.warnings, *warnings))


def _noise_share(model: Predictor) -> float:
    """A kriging model's noise over the spread of its values."""
    if not (isinstance(model, KrigingPredictor) and model.params.spec.noisy and model.fit.y.std() > 0):
        return 0.0
    return math.sqrt(model.params.nugget * model.params.variance) / float(model.fit.y.std())
