import math

import pytest
from scipy.stats import norm, truncnorm

from activerel._tensors import as_float64, make_generator
from activerel.sampling.kernels import Multimodal, Population, log_indicator, move
from activerel.sampling.mixture import GaussianMixture

RIGHT, LEFT = norm.isf(9e-5), norm.ppf(1e-5)


def two_tails(U):
    return log_indicator((U[..., 0] > RIGHT) | (U[..., 0] < LEFT))


@pytest.mark.parametrize("proposed", [0.5, 0.15])
def test_recovers_weights_of_90_and_10_from_a_wrong_start_and_a_wrong_mixture(proposed):
    n, centres = 4000, as_float64([[4.1, 0.0], [-4.5, 0.0]])
    factors = as_float64([[[0.4, 0], [0, 1.2]], [[0.25, 0], [0, 0.9]]])
    mixture = GaussianMixture(as_float64([proposed, 1 - proposed]), centres, factors)
    U = centres.repeat(n // 2, 1)
    U = move(Population(U, two_tails(U)), Multimodal(two_tails, mixture, make_generator(0)), 250).U

    right, law = U[U[:, 0] > 0, 0], truncnorm(RIGHT, math.inf)
    assert len(right) / n == pytest.approx(0.9, abs=4 * math.sqrt(0.09 / n))
    assert right.mean() == pytest.approx(law.mean(), abs=4 * law.std() / math.sqrt(len(right)))
    assert U[:, 1].var() == pytest.approx(1, abs=4 * math.sqrt(2 / n))
