"""Everything follows `device`: hard studies run on a pretend GPU, and may make no tensor blindly."""

import inspect
from pathlib import Path

import pytest
import torch
from scipy.stats import norm
from torch import Tensor
from torch.overrides import TorchFunctionMode

import activerel as ar
from activerel._tensors import make_generator, randn
from activerel.methods import METHODS
from activerel.models.pathwise.dispatch import draw_paths, select_paths
from activerel.sampling.kernels import CrankNicolson, Population, move
from benchmarks.noise import noisy_plane
from tests.helpers import purposes, standard
from tests.pretend_gpu import pretend_gpu

PACKAGE = str(Path(ar.__file__).parent)
FACTORIES = {torch.arange, torch.as_tensor, torch.empty, torch.eye, torch.full, torch.linspace, torch.ones}
FACTORIES |= {torch.rand, torch.randint, torch.randn, torch.randperm, torch.tensor, torch.zeros}
FACTORIES |= {torch.logspace, torch.tril_indices, torch.triu_indices}
WAITS = {Tensor.item, Tensor.__float__, Tensor.__int__, Tensor.__bool__, Tensor.tolist, Tensor.cpu}
WAITS |= {Tensor.nonzero, Tensor.unique, Tensor.new_tensor}
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


class BlindFactories(TorchFunctionMode):
    """Notes each line under `root` that makes a tensor with no device, or calls `.numpy()` on its own."""

    def __init__(self, root):
        super().__init__()
        self.root, self.lines = root, set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if (function in FACTORIES and kwargs.get("device") is None) or function is torch.Tensor.numpy:
            caller = inspect.currentframe().f_back
            path = caller.f_code.co_filename
            if path.startswith(self.root) and not path.endswith("_tensors.py"):
                self.lines.add(f"{path}:{caller.f_lineno}")
        return function(*args, **kwargs)


class HostWaits(TorchFunctionMode):
    """Counts the operations that make the host wait for a GPU."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        is_indexing = function in (Tensor.__getitem__, Tensor.__setitem__)
        is_masking = is_indexing and getattr(args[1], "dtype", None) == torch.bool
        self.count += is_masking or function in WAITS
        return function(*args, **(kwargs or {}))


def crashing_problem():
    inputs = ar.Inputs([ar.LogNormal(mean=1, cov=0.2), ar.Gamma(mean=1, cov=0.2)], [[1, 0.3], [0.3, 1]])
    return ar.Problem(inputs, lambda X: (1.4 - X[:, 0]).where(X[:, 1] < 1.7, torch.nan))


def test_the_check_catches_a_blind_factory():
    with BlindFactories(__file__) as check:
        torch.zeros(1, device="cpu")
        torch.zeros(1)
    assert len(check.lines) == 1


@pytest.mark.filterwarnings("ignore:The bound rests")
@pytest.mark.parametrize("method", METHODS)
def test_no_method_makes_a_tensor_without_a_device(method):
    with pretend_gpu(), BlindFactories(PACKAGE) as check:
        budget = METHODS[method]().design_size(2) + 8
        result = ar.estimate(crashing_problem(), method, q=4, budget=budget, seed=0)
        result.model.posterior(result.X[:2])
        if method == "auto":
            ar.correct(result, 8, q=8, seed=0).to_dict()
            result.upper_bound()
    assert not check.lines


@pytest.mark.filterwarnings("ignore:The bound rests")
@pytest.mark.parametrize("kind", ["pieces", "jump", "numerical", "intrinsic"])
def test_no_rough_output_makes_a_tensor_without_a_device(kind):
    problem = {
        "pieces": standard(lambda X: torch.minimum(2 - X[:, 0], 100 * (2 - X[:, 1]))),
        "jump": standard(lambda X: (3 - X[:, 0]).where(X[:, 1] < 2, -1.0)),
    }.get(kind) or noisy_plane(0.2, kind, 0)[0]
    with pretend_gpu(), BlindFactories(PACKAGE) as check:
        result = ar.estimate(problem, q=4, budget=40, seed=0)
        result.upper_bound()
    fit = result.surrogate.fits[0]
    assert fit.has_pieces or fit.noise_std or not fit.posterior.is_gaussian
    assert not check.lines


def test_following_an_outlier_makes_no_tensor_without_a_device(tmp_path):
    problem = ar.test_functions.get("oscillator")
    stray = problem.inputs.from_standard([[0.0, 0.0, 0.0, 6.0, -6.0, 0.0]])
    with pretend_gpu(), BlindFactories(PACKAGE) as check:
        method = ar.methods.Auto(surrogate={"pieces": False})
        ar.estimate(problem, method, seed=0, q=4, budget=80, data=(stray, [0.5]), directory=tmp_path)
    assert "outlier" in purposes(tmp_path)[:-8]
    assert not check.lines


@pytest.mark.parametrize("on_paths", [False, True])
def test_metropolis_steps_do_not_wait_for_the_device(on_paths):
    posterior = ar.estimate(
        ar.test_functions.get("truss"), budget=22, seed=0, device="cpu"
    ).surrogate.posterior
    generator, which = make_generator(0), torch.arange(20)
    U = randn(20, 5, 10, generator=generator)
    target = (
        select_paths(draw_paths(posterior, U[0], 20, generator), which) if on_paths else posterior.log_failure
    )
    population, waits = Population(U, target(U)), []
    for steps in (2, 12):
        with HostWaits() as check:
            move(population, CrankNicolson(target, generator), steps)
            float(U.sum())
        waits.append(check.count)
    assert waits[0] == waits[1] > 0


def test_crossings_that_the_check_cannot_see_stay_in_one_module():
    crossings = ("torch.from_numpy(", "Generator(", "SobolEngine(", ".numpy()")
    for path in Path(PACKAGE).rglob("*.py"):
        if path.name != "_tensors.py":
            source = path.read_text()
            assert not [crossing for crossing in crossings if crossing in source], path


def plane():
    return ar.Problem([ar.Normal(mean=0, std=1)] * 2, lambda X: 2.5 - X[:, 0])


@needs_cuda
@pytest.mark.parametrize("method", METHODS)
def test_a_study_runs_on_cuda(method):
    result = ar.estimate(plane(), method, seed=0, device="cuda")
    assert result.model.train_targets.is_cuda
    assert not result.X.is_cuda
    assert abs(result.pf - norm.sf(2.5)) < result.interval[1] - result.interval[0]
    assert result.upper_bound() > result.interval[0]


@needs_cuda
@pytest.mark.parametrize(("first", "second"), [("cpu", "cuda"), ("cuda", "cpu")])
def test_a_stored_study_resumes_on_another_device(first, second, tmp_path):
    begun = ar.estimate(plane(), seed=0, budget=8, directory=tmp_path, device=first)
    resumed = ar.estimate(plane(), directory=tmp_path, device=second)
    assert torch.equal(resumed.X[:8], begun.X)
    assert resumed.status == "converged"
