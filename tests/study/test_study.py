import dataclasses
import json
import math
import pickle

import pytest
import torch
from scipy.stats import norm

import activerel as ar


def plane(limit_state=lambda X: 2.5 - X[:, 0]):
    return ar.Problem({"a": ar.Normal(mean=0, std=1), "b": ar.Uniform(lower=0, upper=1)}, limit_state)


def never_called(X):
    raise AssertionError("a simulator call was spent")


@pytest.fixture(scope="module")
def result():
    return ar.estimate(plane(), "bss", seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 4}, "budget=4 is below the"),
        ({"budget": 50.5}, "budget must be a whole number"),
        ({"rtol": 10}, "rtol must be"),
        ({"q": 0}, "q must be"),
        ({"seed": -1}, "seed must be"),
        ({"method": "akmcs"}, "Did you mean 'ak-mcs'"),
        ({"method": ar.methods.BSS}, r"write BSS\(\)"),
        ({"on_crash": "failed"}, "Did you mean 'fail'"),
        ({"device": "mps"}, "no float64"),
        ({"device": "cuda:99"}, "CUDA devices"),
        ({"callbacks": print}, "list of functions"),
        ({"data": ([[0.0, 0.5, 1.0]], [1.0])}, "n x 2"),
        ({"data": ([[0.0, 1.5]], [1.0])}, "b = 1.5"),
        ({"data": ([[0.0, 0.5]], [1.0, 2.0])}, "shape"),
    ],
)
def test_bad_options_are_named_before_any_call(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ar.estimate(plane(never_called), **options)


def test_ask_and_tell_is_the_same_run_as_estimate(result):
    study = ar.Study(plane(None), "bss", seed=0)
    while not study.done:
        X = study.ask()
        study.tell(X.numpy(), (2.5 - X[:, 0]).tolist())
    assert study.result().to_dict() == result.to_dict()


def test_pending_points_count_against_the_budget_until_told():
    study = ar.Study(plane(), "bss", budget=14, seed=0)
    X = study.ask(12)
    assert (len(study.ask(5)), len(study.ask())) == (2, 0)
    assert len(study.pending.unique(dim=0)) == 14
    study.tell(X[3:6].float(), 2.5 - X[3:6, 0])
    assert (len(study.pending), study.n_calls, study.done) == (11, 3, False)


def test_a_result_before_there_is_a_model_claims_nothing():
    early = ar.Study(plane(), seed=0).result()
    assert (early.status, early.interval, early.model) == ("running", (0, 1), None)
    assert math.isnan(early.pf)
    assert json.loads(json.dumps(early.to_dict(), allow_nan=False))["pf"] is None


def test_data_replaces_the_design_and_is_not_counted(result):
    resumed = ar.estimate(plane(), "ak-mcs", seed=1, data=(result.X, result.Y), budget=10)
    assert resumed.status == "converged"
    assert torch.equal(resumed.X[: len(result.X)], result.X)
    assert resumed.n_calls == len(resumed.X) - len(result.X)


def test_runs_on_the_edge_of_a_range_and_infinite_outputs_are_kept():
    data = ([[0.0, 0.0], [1.0, 1.0], [-9.0, 0.5]], [2.5, 1.5, math.inf])
    result = ar.estimate(plane(), "bss", seed=0, data=data)
    assert result.Y[2] == math.inf
    assert result.pf == pytest.approx(norm.sf(2.5), rel=0.1)


def test_a_callback_sees_every_step_and_can_stop_the_study():
    seen = []
    callbacks = [lambda study: seen.append(study.history[-1]), lambda study: study.n_calls >= 12]
    stopped = ar.estimate(plane(), "bss", seed=0, callbacks=callbacks)
    assert (stopped.n_calls, stopped.status) == (12, "running")
    assert tuple(seen) == stopped.history


def test_an_unseeded_study_reports_the_seed_that_repeats_it():
    first = ar.estimate(plane(), "bss", budget=11)
    assert torch.equal(ar.estimate(plane(), "bss", budget=11, seed=first.seed).X, first.X)


@pytest.mark.parametrize("progress", [None, False, True])
def test_progress_goes_to_standard_error_and_only_when_wanted(progress, capsys):
    ar.estimate(plane(), "bss", budget=11, seed=0, progress=progress)
    printed = capsys.readouterr()
    assert (printed.out, "/11" in printed.err) == ("", bool(progress))


def test_a_result_is_frozen_plain_and_readable(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pf = 0.0
    assert {type(value) for value in (result.pf, *result.interval, result.reliability_index)} == {float}
    assert result.reliability_index == pytest.approx(norm.isf(result.pf))
    assert f"{result.pf:.3e}  (about 1 in 160)" in str(result)
    assert "converged" in str(result)


def test_a_result_can_be_pickled():
    result = ar.estimate(ar.test_functions.get("cantilever"), seed=0, budget=14)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_a_spent_budget_can_be_raised():
    study = ar.Study(plane(), "bss", budget=10, seed=0)
    study.tell(X := study.ask(10), 2.5 - X[:, 0])
    assert study.result().status == "budget_exhausted"
    study.budget = 12
    assert (study.result().status, len(study.ask(5))) == ("running", 2)
