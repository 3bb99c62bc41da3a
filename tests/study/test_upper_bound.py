"""A result's bound is its most cautious figure."""

import json

import pytest
from typer.testing import CliRunner

import activerel as ar
from activerel.cli.app import app
from tests.helpers import standard

PROBLEM = standard(lambda X: 2.5 - X[:, 0] - 0.2 * X[:, 1].square())


@pytest.mark.parametrize("method", ["auto", "ak-mcs", "bss", "perrin", "psi", "metaal-ois"])
def test_the_bound_is_never_below_the_interval(method):
    result = ar.estimate(PROBLEM, method, rtol=0.5, budget=40, seed=0)
    assert result.upper_bound() >= result.interval[1]
    assert result.upper_bound(alpha=0.45, beta=0.45) >= result.interval[1]


def test_the_bounds_of_further_questions_are_never_below_their_intervals():
    result = ar.estimate(PROBLEM, rtol=0.5, seed=0)
    others = [
        result.what_if(threshold=0.3),
        result.what_if({"x1": ar.Normal(mean=0.2, std=1)}),
        ar.correct(result, 20, q=20, seed=0),
    ]
    assert all(other.upper_bound() >= other.interval[1] for other in others)


def test_the_command_gives_no_bound_below_the_interval(tmp_path):
    result = ar.estimate(PROBLEM, "ak-mcs", rtol=0.5, seed=0, directory=tmp_path)
    printed = CliRunner().invoke(app, ["bound", str(tmp_path), "--json"]).stdout
    assert json.loads(printed)["value"] >= result.interval[1]
