"""The public entry points on a pretend GPU, with the user's tensors on the CPU."""

import pytest
import torch
from scipy.stats import norm

import activerel as ar
from activerel._tensors import make_generator, randn
from activerel.methods import METHODS
from tests.pretend_gpu import pretend_gpu

PROBLEM = ar.Problem([ar.Normal(mean=0, std=1), ar.Gumbel(mean=1, std=0.2)], lambda X: 2 - X[:, 0])
ESTIMATORS = {
    "monte_carlo": {"samples": 5000},
    "importance_sampling": {"samples": 2000},
    "subset_simulation": {"particles": 1000},
    "radial_importance_sampling": {"samples": 2000},
    "mixture_importance_sampling": {"samples": 2000},
    "poisson_walk": {},
}


@pytest.fixture(autouse=True)
def gpu():
    if torch.cuda.is_available():
        yield
    else:
        with pretend_gpu():
            yield


def kriging(device):
    X = PROBLEM.inputs.from_standard(2 * randn(12, 2, generator=make_generator(0)))
    return ar.models.Kriging(X.to(device), PROBLEM.evaluate(X).to(device))


def test_devices_do_not_mix():
    there, here = torch.ones(2, device="cuda"), torch.ones(2)
    for mix in (lambda: there + here, lambda: torch.cat([there[:1], here]), lambda: here[there > 0]):
        with pytest.raises(RuntimeError):
            mix()
    with pytest.raises(TypeError):
        (2 * there).numpy()
    assert (there.cpu() + here).tolist() == (there + here.to(there)).tolist() == [2, 2]


@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_follows_its_model(name, device):
    estimate = getattr(ar.estimators, name)(PROBLEM, model=kriging(device), seed=0, **ESTIMATORS[name])
    assert abs(estimate.pf / norm.sf(2) - 1) < 4 * estimate.cov + 0.02


def test_an_estimator_refuses_a_device_that_its_model_is_not_on():
    with pytest.raises(ValueError, match="The model is on cpu"):
        ar.estimators.monte_carlo(PROBLEM, model=kriging("cpu"), device="cuda")


@pytest.mark.parametrize("name", ["UFunction", "ExpectedFeasibility", "qSUR", "Psi", "qMisclassification"])
def test_a_criterion_takes_points_from_the_cpu(name):
    points = PROBLEM.inputs.sample(20, seed=0)
    more = {"qSUR": [points], "qMisclassification": [points], "Psi": [PROBLEM.inputs]}.get(name, [])
    values = [
        getattr(ar.acquisition, name)(kriging(device), *more, X_pending=points[:1])(points[1:, None])
        for device in ("cpu", "cuda")
    ]
    assert values[1].is_cuda
    torch.testing.assert_close(values[1].cpu(), values[0], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_study_runs_and_its_model_takes_its_runs(method):
    result = ar.estimate(PROBLEM, method, q=4, budget=METHODS[method]().design_size(2) + 4, seed=0)
    mean = result.model.posterior(result.X).mean
    assert (mean.is_cuda, result.X.is_cuda) == (True, False)
    torch.testing.assert_close(mean.cpu()[:, 0], result.Y, rtol=0, atol=1e-2)


def test_a_result_is_bounded_corrected_and_reported(tmp_path):
    result = ar.estimate(PROBLEM, q=4, budget=12, seed=0)
    ar.save_report(result, tmp_path / "report.html")
    assert result.upper_bound() > result.interval[0]
    assert result.regions[0].distance == pytest.approx(2, abs=0.1)
    assert ar.correct(result, 8, q=8, seed=0).n_calls == 8
    assert ar.estimators.upper_bound(result.model, PROBLEM, seed=0).value > result.interval[0]
