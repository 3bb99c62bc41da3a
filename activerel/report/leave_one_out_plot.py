"""How well the model predicts each run from the others."""

import torch
from matplotlib.axes import Axes

from activerel._checks import check_count
from activerel._tensors import to_numpy
from activerel.estimators.target import Z_95
from activerel.models import Kriging
from activerel.report.canvas import (
    BLUE,
    GREY,
    RED,
    NothingToPlot,
    axes_or_new,
    legend_above,
    models_of,
    surrogate_of,
)
from activerel.study import Result


@torch.no_grad()
def leave_one_out(result: Result, output: int = 0, *, ax: Axes | None = None) -> Axes:
    """Each run against its prediction from the others by `result.model`, with a 95 % interval.

    Args:
        output: Which of the model's outputs, counted from zero. `"auto"` has one for each of a system's.
    """
    surrogate_of(result)
    check_count("output", output, minimum=0)
    models = models_of(result)
    if not (models and isinstance(models[0], Kriging)):
        raise NothingToPlot(
            "Leave-one-out checks need the built-in kriging model, and this study used another."
        )
    if output >= len(models):
        raise ValueError(f"output={output} is too large: the model has {len(models)}, counted from zero.")
    predictor = models[output].normalised_predictor()
    mean, variance = predictor.leave_one_out()
    simulated, predicted, reach = map(to_numpy, (predictor.fit.y, mean, Z_95 * variance.sqrt()))
    inside = abs(predicted - simulated) <= reach

    ax = axes_or_new(ax)
    kinds = (inside, BLUE, "o", "inside the 95 % interval"), (~inside, RED, "s", "outside it")
    for which, colour, marker, words in kinds:
        if which.any():
            label = f"{which.sum()} {words}"
            points = simulated[which], predicted[which], reach[which]
            ax.errorbar(*points, fmt=marker, color=colour, markersize=4, elinewidth=0.8, label=label)
    ax.axline((simulated[0], simulated[0]), slope=1, color=GREY, linewidth=0.8, zorder=0)
    name = "output" if result.problem.system is None else f"output {output}" if models[1:] else "margin"
    ax.set(xlabel=f"Simulated {name}", ylabel="Predicted from the other runs")
    ax.locator_params(nbins=6)
    legend_above(ax, 2)
    return ax
