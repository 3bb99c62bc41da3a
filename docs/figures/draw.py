"""Draws the manual's figures from real studies, into this folder."""

import json
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.stats import norm

import activerel as ar
from activerel.report.canvas import BLUE, RED

FOLDER = Path(__file__).parent
SHADE = "0.88"


def normal_problem(margin, dim=2):
    return ar.Problem([ar.Normal(mean=0, std=1)] * dim, margin)


def study_with(problem, purpose, **options):
    """The first study that makes runs for that purpose, and which of its runs those are."""
    for seed in range(20):
        with tempfile.TemporaryDirectory() as folder:
            result = ar.estimate(problem, seed=seed, directory=folder, **options)
            records = map(json.loads, Path(folder, "journal.jsonl").read_text().splitlines())
        asked = [point for record in records if record["type"] == "ask" for point in record["points"]]
        if marked := [point["x"] for point in asked if point["purpose"] == purpose]:
            return result, np.array([x in marked for x in result.X.tolist()])
    raise RuntimeError(f"No study made a run for {purpose!r}.")


def new_axes():
    return plt.subplots(figsize=(6.4, 4), layout="constrained")[1]


def runs_in_plane(result, is_marked, label, reach):
    """For a margin of the first two inputs alone."""
    ticks = torch.linspace(-reach, reach, 301, dtype=torch.float64)
    grid = torch.nn.functional.pad(torch.cartesian_prod(ticks, ticks), (0, result.X.shape[1] - 2))
    ax = new_axes()
    ax.contourf(ticks, ticks, result.problem.evaluate(grid).view(301, 301).T, levels=[-1e9, 0], colors=SHADE)
    ax.fill([], [], color=SHADE, label="true failure set")
    ax.plot(*result.X[~is_marked, :2].T, "o", color=BLUE, markersize=4, label="other runs")
    ax.plot(*result.X[is_marked, :2].T, "D", color=RED, label=label)
    ax.set(xlabel="$u_1$", ylabel="$u_2$", xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    return ax


def save(ax, name):
    ax.figure.legend(loc="outside right upper", frameon=False)
    ax.figure.savefig(FOLDER / f"{name}.png", dpi=100, bbox_inches="tight")


def overview():
    result = ar.estimate(ar.test_functions.get("four_branch"), seed=0)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    ar.plots.limit_state(result, ax=left)
    ar.plots.history(result, ax=right)
    figure.savefig(FOLDER / "study.png", dpi=110)


def precision():
    steps = ar.estimate(ar.test_functions.get("oscillator"), seed=0).history
    calls, ax = [step.n_calls for step in steps], new_axes()
    widths = [np.ptp(step.interval) / (2 * step.pf) for step in steps]
    ax.semilogy(calls, widths, "o-", color=BLUE, markersize=4, label="the reported\ninterval's half-width")
    ax.semilogy(calls, [step.diagnostics["misclassified"] for step in steps], color=RED, label="$e$")
    ax.axhline(0.1, color="black", linestyle=":", label="rtol")
    ax.set(xlabel="Simulator calls", ylabel="Relative to the estimate")
    save(ax, "precision")


def parabola(U):
    return 3 - U[:, 0] + 0.15 * U[:, 1] ** 2 + 0.4 * torch.sin(U[:, 1])


def validation():
    # A loose tolerance puts the runs visibly off the boundary.
    ax = runs_in_plane(*study_with(normal_problem(parabola), "validate", rtol=0.3), "validation runs", 5)
    ax.set(xlim=(2, 4.5), ylim=(-2.5, 1.5), aspect="auto")
    save(ax, "validation")


def exploration():
    result, is_marked = study_with(normal_problem(parabola), "explore")
    ax, distance = runs_in_plane(result, is_marked, "exploration runs", 6), norm.isf(0.1 * result.pf)
    ax.add_patch(plt.Circle((0, 0), distance, fill=False, linestyle=":", label="distance $D$"))
    ax.axvspan(-6, -distance, fill=False, hatch="//", color="0.6", label="one half-space\nto rule out")
    save(ax, "exploration")


def islands():
    centres = torch.tensor([[1.3, 0.8], [-1.2, -1.1]], dtype=torch.float64)
    wells = normal_problem(lambda U: 1 - 1.25 * torch.exp(-(torch.cdist(U, centres) ** 2) / 0.5).sum(-1))
    save(runs_in_plane(*study_with(wells, "explore"), "runs that search", 4), "islands")


def outliers():
    def two_modes(U):
        return torch.minimum(3.5 - U[:, 0], 8 * (3.2 + U[:, 1] + 0.1 * U[:, 0] ** 2))

    result, is_marked = study_with(normal_problem(two_modes, dim=5), "outlier")
    save(runs_in_plane(result, is_marked, "runs that follow\nan outlier", 6), "outliers")


def close_pairs():
    generator = torch.Generator().manual_seed(0)
    noisy = normal_problem(lambda U: 2.5 - U[:, 0] + 0.25 * torch.randn(len(U), generator=generator), dim=1)
    (result, is_marked), ax = study_with(noisy, "noise", rtol=0.5), new_axes()
    ax.axline((2.5, 0), slope=-1, color="0.6", label="the smooth margin")
    ax.plot(result.X[~is_marked], result.Y[~is_marked], "o", color=BLUE, markersize=4, label="other runs")
    ax.plot(result.X[is_marked], result.Y[is_marked], "D", color=RED, label="runs beside\nearlier ones")
    u = result.X[is_marked]
    ax.set(
        xlabel="$u$",
        ylabel="Margin",
        xlim=(u.min() - 0.5, u.max() + 0.5),
        ylim=(1.5 - u.max(), 3.5 - u.min()),
    )
    save(ax, "close-pairs")


if __name__ == "__main__":
    for draw in (overview, precision, validation, exploration, islands, outliers, close_pairs):
        draw()
