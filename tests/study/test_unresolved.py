"""A figure within its own error is shown as unresolved, and the errors are honest on small regions."""

import copy
import json
import math
import pickle

import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import activerel as ar
from activerel.cli.app import app


def command(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)]).stdout


def is_unresolved(figure):
    return str(figure).startswith("unresolved")


@pytest.fixture(scope="module")
def idle(tmp_path_factory):
    """A study in which the input `c` plays no part, and its directory."""
    laws = {name: ar.Normal(mean=mean, std=1) for name, mean in (("R", 10), ("S", 5), ("c", 5))}
    directory = tmp_path_factory.mktemp("idle")
    return ar.estimate(ar.Problem(laws, lambda X: X[:, 0] - X[:, 1]), seed=0, directory=directory), directory


@pytest.mark.parametrize("name", ["oscillating_1d", "branin"])
def test_no_sign_is_shown_where_a_small_region_only_moves(name):
    """The region lies inside the uniform inputs' range, so a shift changes nothing and pf goes as 1 / std."""
    problem = ar.test_functions.get(name)
    result = ar.estimate(problem, seed=0, q=4, budget=120)
    pf = problem.reference_pf
    exact = {"mean": 0.0, "std": math.sqrt(12) * pf / norm.pdf(norm.ppf(pf))}
    for input, derivatives in result.sensitivities.items():
        assert is_unresolved(derivatives["mean"])
        for moment, value in derivatives.items():
            assert abs(value - exact[moment]) < 2 * result.sensitivity_errors[input][moment]


def test_shares_that_are_sampling_noise_are_unresolved():
    """Opposite quadrants fail, so that failure says nothing of either input by itself."""
    problem = ar.Problem([ar.Normal(mean=0, std=1)] * 2, lambda X: X[:, 0] * X[:, 1])
    result = ar.estimate(problem, seed=0, q=4, budget=40)
    assert all(map(is_unresolved, result.importance.values()))
    assert "x1 unresolved" in str(result)
    assert "x1 unresolved" in result._repr_html_()
    assert result.to_dict()["importance"] == {"x1": None, "x2": None}
    assert set(result.to_dict()["unresolved"]["importance"]) == {"x1", "x2"}


def test_only_an_idle_inputs_figures_are_unresolved(idle):
    result, _ = idle
    factors = result.partial_factors({"R": 0.05, "S": 0.95, "c": 0.95})
    for figures in (factors, {name: own["mean"] for name, own in result.sensitivities.items()}):
        assert [name for name in figures if is_unresolved(figures[name])] == ["c"]
    assert not any(map(is_unresolved, result.importance.values()))


def test_an_unresolved_figure_computes_and_is_copied(idle):
    figure = idle[0].sensitivities["c"]["mean"]
    assert abs(2 * figure) < 0.05
    for other in (copy.deepcopy(figure), pickle.loads(pickle.dumps(figure))):
        assert other == figure
        assert is_unresolved(other)


def test_the_command_and_the_report_show_what_is_unresolved(idle, tmp_path):
    result, directory = idle
    lines = command("factors", directory, "R=0.05", "c=0.95").splitlines()
    assert [line.split()[0] for line in lines if "unresolved" in line] == ["c", "c"]
    found = json.loads(command("factors", directory, "R=0.05", "c=0.95", "--json"))
    assert found["sensitivities"]["R"]["mean"] == pytest.approx(math.sqrt(0.5), rel=0.05)
    assert found["sensitivities"]["c"]["mean"] is found["partial_factors"]["c"] is None
    assert set(found["unresolved"]["sensitivities"]) == {"c"}
    ar.save_report(result, tmp_path / "report.html")
    assert "unresolved (size below" in (tmp_path / "report.html").read_text()
