"""The mistakes that a new user makes, and what they are told."""

import pytest

import activerel as ar

INPUTS = {"R": ar.LogNormal(mean=300, std=30), "S": ar.Normal(mean=200, std=20)}


def margin(X):
    return X[:, 0] - X[:, 1]


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: ar.Normal(300, 30), r"keyword arguments only. Write Normal\(mean=..., std=...\)"),
        (lambda: ar.LogNormal(mu=5, std=1), "no argument 'mu'.*mean, std, cov"),
        (lambda: ar.Study(ar.Problem(INPUTS), budget=1e3), "Write 1_000"),
        (lambda: ar.estimate(ar.Problem(INPUTS, lambda R, S: R - S)), "simulators.pointwise"),
    ],
)
def test_a_slip_is_told_its_fix(slip, message):
    with pytest.raises((TypeError, ValueError), match=message):
        slip()


def test_a_confidence_given_as_a_risk_is_queried():
    result = ar.estimate(ar.Problem(INPUTS, margin), seed=0, budget=10)
    with pytest.warns(RuntimeWarning, match="write 0.05"):
        result.upper_bound(0.95)


def test_the_wrong_failing_side_is_queried():
    result = ar.estimate(ar.Problem(INPUTS, margin, fails="above"), seed=0, budget=12)
    assert "Most inputs fail" in " ".join(result.warnings)


def test_a_correction_is_refused_the_study_s_own_directory(tmp_path):
    result = ar.estimate(ar.Problem(INPUTS, margin), seed=0, budget=8, directory=tmp_path)
    with pytest.raises(ValueError, match="new directory"):
        ar.correct(result, 30, directory=tmp_path)


def test_a_resumed_study_says_that_it_reused_its_runs(tmp_path, caplog):
    for _ in range(2):
        assert not caplog.messages
        ar.estimate(ar.Problem(INPUTS, margin), seed=0, budget=8, directory=tmp_path)
    assert "Resumed 8 runs" in caplog.text
    assert "made 0 more" in caplog.text
