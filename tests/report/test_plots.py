import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import activerel as ar

C = "<b>c</b> $_$"


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.subplots()
    figure.draw_without_rendering()  # where a name that is read as a formula would raise


def drawn(ax, label):
    (line,) = [line for line in ax.lines if line.get_label().startswith(label)]
    return np.asarray(line.get_xydata())


def test_history_shows_each_step_and_the_reported_answer(plane, ax):
    assert ar.plots.history(plane, ax=ax) is ax
    assert drawn(ax, "estimate")[:, 0].tolist() == [step.n_calls for step in plane.history]
    assert drawn(ax, "reported").tolist() == [[plane.n_calls, plane.pf]]
    assert ax.get_ylim()[0] < plane.interval[0] < plane.interval[1] < ax.get_ylim()[1]


@pytest.mark.parametrize("target", [1e-12, 0.4])
def test_history_shows_a_target_however_far_off(plane, ax, target):
    ar.plots.history(replace(plane, max_pf=target), ax=ax)
    assert drawn(ax, "target")[0, 1] == target
    assert ax.get_ylim()[0] < target < ax.get_ylim()[1]


def test_the_default_slice_takes_the_important_inputs_and_finds_the_true_boundary(plane, ax):
    ar.plots.limit_state(plane, ax=ax)
    boundary = ax.collections[1].get_paths()[0].vertices
    assert boundary @ [3, 4] == pytest.approx(15, abs=0.3)
    assert drawn(ax, "design point")[0] == pytest.approx([1.8, 2.4], abs=0.1)
    assert drawn(ax, "failed run").tolist() == plane.X[plane.Y >= 15][:, [0, 2]].tolist()
    assert "projected" in ax.get_xlabel()


def test_a_line_is_drawn_at_the_chosen_values_and_without_the_runs(plane, ax):
    ar.plots.limit_state(plane, "a", {C: 2.0, "idle": 0}, ax=ax)
    a, output = drawn(ax, "prediction").T
    assert output == pytest.approx(3 * a + 8, abs=0.3)
    assert ax.collections[0].get_paths()[0].vertices[:, 0].min() == pytest.approx(7 / 3, abs=0.1)
    assert not [line for line in ax.lines if "run" in line.get_label()]


def test_a_system_is_drawn_as_margins(system, ax):
    ar.plots.limit_state(system, ax=ax)
    x, margin = drawn(ax, "output 1").T
    assert margin == pytest.approx(5 - 2 * x, abs=0.1)
    x, margin = drawn(ax, "failed run").T
    assert margin == pytest.approx(np.minimum(x + 2, 5 - 2 * x))


def test_leave_one_out_pairs_each_run_with_its_prediction(system, ax):
    ar.plots.leave_one_out(system, 1, ax=ax)
    points = np.concatenate([bars.lines[0].get_xydata() for bars in ax.containers]).astype(float)
    assert sorted(points[:, 0]) == pytest.approx(sorted(system.Y[:, 1].tolist()))
    assert sorted(points[:, 1]) == pytest.approx(sorted(system.model.models[1].leave_one_out()[0].tolist()))


def test_importance_is_sorted(plane, ax):
    ar.plots.importance(plane, ax=ax)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.64, 0.36, 0], abs=0.05)
    assert [label.get_text() for label in ax.get_yticklabels()][1:] == ["a", "idle"]


def test_the_plotted_bound_is_the_results_own(system, ax):
    ar.plots.upper_bound(system, 0.3, 0.3, seed=1, ax=ax)
    bound = system.upper_bound(0.3, 0.3, seed=1)
    assert drawn(ax, "upper bound")[0, 0] == bound != system.upper_bound(0.3, 0.3, seed=2)
    assert bound in drawn(ax, "sample path")[:, 0]


OF_DESIGNS = ["cost_history", "safe_designs", "trade_off"]


@pytest.mark.parametrize("name", OF_DESIGNS)
def test_a_design_plot_refuses_another_result_and_a_study_with_no_runs(name, unstarted):
    with pytest.raises(TypeError, match=r"DesignResult of optimize\(\), got Result"):
        getattr(ar.plots, name)(unstarted)
    problem = ar.DesignProblem(
        {"a": (1, 2), "b": (1, 2)},
        lambda design: [ar.Normal(mean=mean, std=0.1) for mean in design.values()],
        None,
        cost=lambda design: design["a"] + design["b"],
        max_pf=0.01,
    )
    with pytest.raises(ValueError, match="initial design"):
        getattr(ar.plots, name)(ar.Study(problem, seed=0).result())


@pytest.mark.parametrize("name", sorted({*ar.plots.__all__} - {"curve", *OF_DESIGNS}))
def test_a_plot_says_why_it_cannot_be_drawn(name, unstarted):
    with pytest.raises(ValueError, match=r"initial design|needs a failed run"):
        getattr(ar.plots, name)(unstarted)
    with pytest.raises(TypeError, match=r"Study\.result\(\), got Tensor"):
        getattr(ar.plots, name)(torch.zeros(1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": "idel"}, "Did you mean 'idle'"),
        ({"inputs": ["a", "a"]}, "two different names"),
        ({"inputs": ["a", "idle", C]}, "one or two"),
        ({"inputs": "a", "at": {"a": 1}}, "does not hold"),
        ({"at": {"a": float("nan")}}, "finite"),
        ({"at": [1, 2]}, "must be a dict"),
        ({"ax": [None, None]}, "one matplotlib Axes"),
    ],
)
def test_a_bad_slice_is_refused(plane, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ar.plots.limit_state(plane, **arguments)


def test_matplotlib_loads_only_for_plots_and_pyplot_only_for_a_new_figure():
    script = """
import sys, activerel as ar
ar.Problem, ar.estimate, ar.acquisition
assert "matplotlib" not in sys.modules
ar.plots, ar.save_report
assert "matplotlib.pyplot" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_curve_says_why_it_cannot_be_drawn(unstarted):
    with pytest.raises(ValueError, match="No estimate is above zero"):
        ar.plots.curve(unstarted.curve([0, 1]))
    with pytest.raises(TypeError, match=r"result\.curve or result\.fragility, got Result"):
        ar.plots.curve(unstarted)
