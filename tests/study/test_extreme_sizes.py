"""Outputs and counts of extreme size give the right result, or a message that names the limit."""

import pytest
import torch
from scipy import stats

import activerel as ar
from tests.helpers import standard

METHODS = ["auto", "ak-mcs", "bss", "perrin", "psi", "metaal-ois"]


def plane(scale, **options):
    return standard(lambda X: scale * (2.5 - X[:, 0]), **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_outputs_beyond_the_limits_are_refused_after_the_initial_design(method, scale):
    with pytest.raises(ValueError, match=r"limits of 1e-140 to 1e\+140") as refusal:
        ar.estimate(plane(scale), method, seed=0)
    X, Y = refusal.value.runs
    first_update = ar.estimate(plane(1), method, seed=0, callbacks=[lambda _: True])
    assert len(X) == first_update.n_calls
    torch.testing.assert_close(Y[:, 0] / scale, 2.5 - X[:, 0])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_form_and_kriging_name_the_limits(scale):
    with pytest.raises(ValueError, match="limits of 1e-140"):
        ar.form(plane(scale))
    X = plane(1).inputs.sample(5, seed=0)
    with pytest.raises(ValueError, match=r"1e[-+]140"):
        ar.models.Kriging(X, plane(scale).evaluate(X))


def test_the_output_of_a_system_that_is_beyond_the_limits_is_named():
    problem = standard(lambda X: (3 - X) * X.new_tensor([1, 1e-200]), system="series", outputs=["a", "b"])
    with pytest.raises(ValueError, match="runs of b lie about 1e-"):
        ar.estimate(problem, seed=0)


def test_two_huge_flags_count_by_their_side():
    problem = standard(lambda X: 1e300 * (1 - X[:, 0]).sign(), 1)
    assert ar.estimate(problem, seed=0, rtol=0.3).pf == pytest.approx(stats.norm.sf(1), rel=0.3)


@pytest.mark.parametrize("scale", [1e-138, 1e138])
def test_outputs_near_the_limits_give_the_right_answers(scale):
    result = ar.estimate(plane(scale, gradient="autograd"), seed=0)
    assert result.pf == pytest.approx(stats.norm.sf(2.5), rel=0.1)
    assert float(result.curve([scale / 2]).pf) == pytest.approx(stats.norm.sf(2), rel=0.1)
    assert not result.warnings


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_gradient_of_log_pf_holds_at_any_scale(scale):
    mean = torch.tensor(0.0, requires_grad=True)
    problem = ar.Problem([ar.Normal(mean=mean, std=1)] * 2, lambda X: scale * (2.5 - X[:, 0]))
    ar.estimators.log_pf(problem, seed=0).backward()
    assert float(mean.grad) == pytest.approx(stats.norm.pdf(2.5) / stats.norm.sf(2.5), rel=0.15)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (stats.poisson(1e13), "more than 1,000,000 values"),
        (torch.distributions.Poisson(1e13), "more than 1,000,000 values"),
        (stats.betabinom(10**13, 2, 3), "more than 1,000,000 values"),
        (stats.poisson(3, loc=1e17), "limit of 9.01e"),
    ],
)
def test_counts_beyond_the_limits_are_refused(law, words):
    with pytest.raises(ValueError, match=words):
        ar.Inputs([law])


def test_few_counts_from_huge_parameters_are_right():
    inputs = ar.Inputs([stats.binom(10**13, 1e-12), stats.poisson(10, loc=1e13)])
    expected = stats.poisson(10).ppf(stats.norm.cdf(3))
    assert inputs.from_standard([3, 3]).tolist() == [expected, 1e13 + expected]
