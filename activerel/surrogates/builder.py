"""The default method's belief: averaged models for each output, joined by the system's logic."""

from functools import partial

import torch
from botorch.models import ModelListGP
from botorch.models.model import Model

from activerel.data import Context, Dataset
from activerel.models.ensemble import Ensemble, combine
from activerel.models.kriging.fit import Fit
from activerel.models.system import SystemPredictor
from activerel.problem import Problem
from activerel.surrogates.base import Surrogate
from activerel.surrogates.crashes import readings
from activerel.surrogates.discontinuity import JumpModel
from activerel.surrogates.single import physical_model

_POOR_CHECK, _NOTABLE_NOISE = 2.0, 0.003


class AveragingFitter:
    """Refits the models of every output as runs come in."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.components: list[JumpModel] = []

    def fit(self, runs: Dataset) -> tuple[Ensemble, Surrogate]:
        problem = self.context.problem
        if not self.components:
            zeros = problem.margins(torch.zeros_like(runs.margins[:1]))[0].tolist()
            to_physical = None if problem.inputs.is_gaussian else problem.inputs.from_standard
            self.components = [JumpModel(self.context.dim, to_physical, zero) for zero in zeros]
        parts = [part.update(runs.U, y) for part, y in zip(self.components, runs.margins.T, strict=True)]
        join = partial(SystemPredictor, cut_sets=problem.cut_sets(len(parts)))
        system = parts[0] if len(parts) == 1 else combine(parts, join)

        both = [readings(member, runs, self.context.on_crash) for member in system.members]
        posterior = Ensemble([upper for upper, _ in both], system.weights) if len(runs.crashed) else system
        lower = [reading for _, reading in both if reading is not None]
        plain = [(*part.average.plain_fit(), part.natural_zero) for part in self.components]
        if_safe = Ensemble(lower, system.weights) if lower else None
        return posterior, Surrogate(posterior, partial(_user_view, plain, problem), if_safe, self._warnings())

    def _warnings(self) -> tuple[str, ...]:
        warnings = []
        for index, component in enumerate(self.components):
            name = "The output" if len(self.components) == 1 else f"Output {index}"
            average = component.average
            if component.jumps:
                warnings.append(
                    f"{name} jumps where failure begins, or is clipped there, so only the side of each "
                    "failed run was used. That can cost many runs. If you can, return a margin that passes "
                    "smoothly through the threshold."
                )
            elif average.recent_error > _POOR_CHECK:
                split = "If it is the least or largest of several margins, return them all and set system=. "
                warnings.append(
                    f"{name} is hard to predict: the latest runs were {average.recent_error:.1f} times as "
                    "far off as the model expected, and the interval was widened to match. "
                    f"{split if self.context.problem.system is None else ''}"
                    "To check the answer against the simulator, use activerel.correct."
                )
            if average.noise_share > _NOTABLE_NOISE:
                warnings.append(
                    f"{name} scatters by about {average.noise_share:.1%} of its spread around a smooth "
                    "function, and pf is that of the smooth function. Tighten the solver's tolerances, print "
                    "more digits, or make the source of the scatter an input."
                )
        return tuple(warnings)


def _user_view(plain: list[tuple[Fit, bool, float]], problem: Problem) -> Model:
    sign = 1.0 if problem.fails == "below" else -1.0
    models = [
        physical_model(fit, is_physical, problem, sign, -sign * zero) for fit, is_physical, zero in plain
    ]
    return models[0] if len(models) == 1 else ModelListGP(*models)
