"""Tables with names are matched by them, wherever points, outputs, gradients or correlations are taken."""

from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.stats import norm
from torch.testing import assert_close

import activerel as ar
from activerel.simulators import pointwise

LAWS = {"R": ar.Normal(mean=300, std=30), "S": ar.Normal(mean=150, std=20)}
PROBLEM = ar.Problem(LAWS, lambda X: X[:, 0] - X[:, 1])
X = PROBLEM.inputs.from_standard(4 * ar.Inputs([ar.Normal(mean=0, std=1)] * 2).sample(24, seed=0))
Y = X[:, 0] - X[:, 1]


def structured(columns):
    return np.array([*zip(*columns.values(), strict=True)], dtype=[(name, float) for name in columns])


FORMS = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "structured array": structured,
    "dict of lists": dict,
    "dict of tensors": lambda columns: {k: torch.tensor(v, dtype=torch.float64) for k, v in columns.items()},
    "records": lambda columns: pd.DataFrame(columns).to_dict("records"),
    "series": lambda columns: [row for _, row in pd.DataFrame(columns).iterrows()],
    "named tuples": lambda columns: [*pd.DataFrame(columns).itertuples(index=False)],
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def backwards(values, names=("R", "S"), form=pd.DataFrame):
    return form(dict(reversed([*zip(names, values.T.tolist(), strict=True)])))


def system(limit_state=None, **options):
    rule = {"system": "series", "outputs": ["margin", "load"], "threshold": [0, -400]}
    return ar.Problem(LAWS, limit_state, **rule | options)


def both_outputs(X):
    return torch.stack([X[:, 0] - X[:, 1], -X[:, 1]], -1)


@pytest.fixture(scope="module")
def result():
    return ar.estimate(PROBLEM, data=(X, Y), budget=0, seed=0)


@each_form
def test_data_in_another_order_give_the_right_probability(form):
    found = ar.estimate(PROBLEM, data=(backwards(X, form=form), Y), budget=0, seed=0)
    assert found.pf == pytest.approx(norm.cdf(-150 / np.hypot(30, 20)), rel=0.2)


def test_a_study_is_told_and_cancels_by_name():
    study = ar.Study(PROBLEM, seed=0)
    asked = study.ask(4)
    study.tell(backwards(asked[:2]), PROBLEM.evaluate(asked[:2]))
    study.cancel(backwards(asked).iloc[2])
    assert_close(study.pending, asked[3:])


@each_form
def test_the_inputs_and_the_problem_take_points_by_name(form):
    table = backwards(X, form=form)
    for function in (PROBLEM.evaluate, PROBLEM.inputs.to_standard, PROBLEM.inputs.log_prob):
        assert_close(function(table), function(X))
    assert_close(PROBLEM.inputs.from_standard(backwards(PROBLEM.inputs.to_standard(X), form=form)), X)


def test_one_point_may_be_a_series_or_a_dict():
    for point in ({"S": 100, "R": 320}, pd.Series({"S": 100, "R": 320})):
        assert PROBLEM.evaluate(point).tolist() == [[220]]
        assert PROBLEM.inputs.to_standard(point).tolist() == pytest.approx([2 / 3, -2.5])


def test_a_dict_of_tensors_keeps_its_gradients():
    load = torch.tensor([170.0], requires_grad=True)
    PROBLEM.inputs.log_prob({"S": load, "R": 300}).sum().backward()
    assert float(load.grad) == pytest.approx(-20 / 20**2)


def test_a_field_comes_whole_or_by_its_columns():
    inputs = ar.Inputs({"E": ar.RandomField(LAWS["R"], [0, 1, 2], length=1), "S": LAWS["S"]})
    points = inputs.sample(4, seed=0)
    cells = pd.DataFrame({"S": points[:, 3].tolist(), "E": points[:, :3].tolist()})
    for table in (backwards(points, inputs.names), {"S": points[:, 3], "E": points[:, :3]}, cells):
        assert_close(inputs.to_standard(table), inputs.to_standard(points))
    with pytest.raises(ValueError, match="'E' needs 3 values"):
        inputs.to_standard({"S": points[:, 3], "E": points[:, :2]})


def test_columns_with_default_names_are_read_by_position():
    runs = pd.Series([1.0, 2.0], index=["first run", "second run"])
    for table in (pd.DataFrame(X.numpy()), pl.DataFrame(X.numpy()), np.rec.fromarrays(X.T.numpy())):
        assert_close(PROBLEM.evaluate(table)[:, 0], Y)
    assert ar.Problem(LAWS, outputs="margin").margins(runs).tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["S", "r"], "lacks 'R' and has the unknown 'r'"),
        (["load", "strength"], "lacks 'R', 'S'"),
        (["S", "R", "y"], "has the unknown 'y'"),
        (["S", "R", "S"], "has 'S' twice"),
    ],
)
def test_names_that_match_in_part_are_refused(names, words):
    with pytest.raises(ValueError, match=words):
        PROBLEM.evaluate(pd.DataFrame(np.ones((3, len(names))), columns=names))


def test_a_result_predicts_by_name(result):
    assert_close(result.chance_of_failure(backwards(X)), (Y <= 0).double())
    assert_close(result.model.predict(backwards(X))[0], Y, atol=0.1, rtol=0)
    assert_close(result.model.posterior(backwards(X)).mean[:, 0], Y, atol=0.1, rtol=0)


def test_criteria_and_estimators_take_points_by_name(result):
    def scores(form):
        points = {"X_pending": form(X[:2] + 5)}
        criteria = [
            ar.acquisition.qSUR(result.model, form(X + 3), **points),
            ar.acquisition.Psi(result.model, PROBLEM.inputs, X_observed=form(X), **points),
        ]
        centred = ar.estimators.importance_sampling(PROBLEM, centres=form(X[Y <= 0]), samples=99, seed=0)
        return [criterion(X[:3, None] + 1).tolist() for criterion in criteria], centred.pf

    assert scores(backwards) == scores(lambda points: points)


def test_a_model_keeps_the_names_that_it_was_fitted_to():
    model = ar.models.Kriging(backwards(X), Y)
    assert_close(model.predict(backwards(X)[["R", "S"]])[0], Y, atol=0.1, rtol=0)
    for estimator in (ar.estimators.monte_carlo, ar.estimators.upper_bound):
        with pytest.raises(ValueError, match="fitted to the columns S, R"):
            estimator(model=model, problem=PROBLEM)


def test_form_starts_from_a_series():
    two_sides = ar.Problem(LAWS, lambda X: 60**2 - (X[:, 1] - 150) ** 2)
    for load, found in ((100, 90), (200, 210)):
        start = pd.Series({"S": load, "R": 300})
        assert ar.form(two_sides, start=start).design_point["S"] == pytest.approx(found, abs=0.1)


def test_a_design_and_its_limits_are_taken_by_name():
    problem = ar.DesignProblem(
        {"a": (1, 2), "b": (3, 4)},
        lambda design: {**design, "S": LAWS["S"]},
        cost=lambda design: design["a"],
        max_pf=pd.Series({"load": 0.1, "margin": 1e-4}),
        outputs=["margin", "load"],
    )
    assert problem.max_pf == (1e-4, 0.1)
    for design in (pd.Series({"b": 3.5, "a": 1.5}), pl.DataFrame({"b": [3.5], "a": [1.5]})):
        assert problem.at(design).inputs.sample(1)[0, :2].tolist() == [1.5, 3.5]


@each_form
def test_a_simulator_may_return_its_outputs_by_name(form):
    problem = system(lambda X: backwards(both_outputs(X), ("margin", "load"), form))
    study = ar.estimate(problem, seed=0, q=3, callbacks=[lambda _: True])
    assert_close(study.Y, both_outputs(study.X))


def test_a_pointwise_function_may_return_its_outputs_by_name():
    named = namedtuple("Outputs", ["load", "margin"])
    for make in (dict, named, lambda **outputs: pd.Series(outputs)):
        problem = system(pointwise(lambda R, S, make=make: make(load=-S, margin=R - S)))
        assert_close(problem.evaluate(X), both_outputs(X))
    other_names = namedtuple("Outputs", ["first", "second"])
    assert_close(system(pointwise(lambda R, S: other_names(R - S, -S))).evaluate(X), both_outputs(X))
    with pytest.raises(TypeError, match=r"give Problem outputs=\["):
        system(pointwise(lambda R, S: {"a": R, "b": S}), outputs=()).evaluate(X)


def test_a_wrapped_simulator_takes_points_by_name():
    problem = ar.Problem(LAWS, pointwise(lambda R, S: R - S))
    assert problem.limit_state(backwards(X)) == Y.tolist()


def test_thresholds_and_margins_go_by_the_outputs_names():
    problem = system(threshold=pd.Series({"load": -400, "margin": 0}))
    assert problem.margins(pd.DataFrame({"load": [-100], "margin": [7]})).tolist() == [[7, 300]]
    with pytest.raises(ValueError, match="lacks 'load' and has the unknown 'lod'"):
        problem.margins(pd.DataFrame({"lod": [-100], "margin": [7]}))


def test_gradients_are_matched_to_inputs_and_outputs():
    exact = torch.tensor([[1.0, -1], [0, -1]], dtype=torch.float64).expand(len(X), 2, 2)
    jacobian = pd.DataFrame({"S": [-1, -1], "R": [0, 1]}, index=["load", "margin"])
    by_output = {"load": backwards(exact[:, 1]), "margin": backwards(exact[:, 0])}
    for gradients in ([jacobian] * len(X), [jacobian.T.to_dict()] * len(X), by_output):
        problem = system(lambda X, g=gradients: (both_outputs(X), g), gradient="returned")
        assert_close(problem.evaluate_with_gradients(X)[1], exact)
    single = ar.Problem(LAWS, lambda X: (Y, backwards(exact[:, 0])), gradient="returned")
    assert_close(single.evaluate_with_gradients(X)[1], exact[:, :1])


def test_plain_gradients_beside_reordered_outputs_are_refused():
    outputs = backwards(both_outputs(X), ("margin", "load"))
    with pytest.raises(ValueError, match="could be in either order"):
        system(lambda X: (outputs, np.ones((len(X), 2, 2))), gradient="returned").evaluate_with_gradients(X)


def test_a_study_refuses_runs_whose_parts_may_not_belong_together():
    study = ar.Study(PROBLEM)
    with pytest.raises(ValueError, match="could be in either order"):
        study.tell(backwards(X), Y, gradients=np.ones((len(X), 2)))
    with pytest.raises(ValueError, match="same index in different orders"):
        study.tell(backwards(X), pd.Series(Y.numpy()).sort_values())
    study.tell(backwards(X).iloc[0], Y[0], gradients=pd.Series({"R": 1, "S": -1}))
    assert study.n_calls == 1


def test_a_correlation_matrix_is_matched_on_both_axes():
    laws = LAWS | {"T": ar.Normal(mean=0, std=1)}
    matrix = np.array([[1, 0.6, 0], [0.6, 1, -0.2], [0, -0.2, 1]])
    frame = pd.DataFrame(matrix, index=[*laws], columns=[*laws])
    turned = frame.loc[["T", "R", "S"], ["T", "R", "S"]]
    student = ar.Inputs(laws, copula=ar.copulas.StudentT(correlation=matrix, df=4))
    points = student.sample(5, seed=0)
    for given in (turned, frame[["S", "T", "R"]], turned.to_dict(), pl.DataFrame(turned.to_dict("list"))):
        assert ar.Inputs(laws, given).correlation.tolist() == matrix.tolist()
        for names in (None, [*laws]):
            copula = ar.copulas.StudentT(correlation=given, df=4, inputs=names)
            assert_close(ar.Inputs(laws, copula=copula).log_prob(points), student.log_prob(points))
    with pytest.raises(ValueError, match="index of correlation lacks 'T'"):
        ar.Inputs(laws, frame.rename(index={"T": "t"}))
