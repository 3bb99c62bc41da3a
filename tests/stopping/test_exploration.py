import numpy as np
import pytest
import torch
from scipy.stats import norm

import activerel as ar
from activerel._tensors import make_generator, randn
from activerel.methods import Auto, Exploration
from benchmarks.exploration import missed_share
from tests.helpers import assert_right, assessed, builder, dataset, standard


def test_runs_that_are_placed_together_are_fewer_and_miss_few_modes():
    problem, known = standard(lambda X: 3.5 - X[:, 0], 8), torch.eye(8)[0].double().numpy()
    together, greedy = (
        ar.estimate(problem, Auto(stopping=[Exploration(together=flag)]), seed=0) for flag in (True, False)
    )
    assert_right(together, norm.sf(3.5))
    assert together.n_calls <= greedy.n_calls - 3
    assert missed_share(together.X.numpy(), known, 3.5, np.random.default_rng(0)) < 0.02


@pytest.mark.parametrize(("reach", "counts"), [(3.6, True), (5.0, False)])
def test_runs_that_fail_narrowly_count_as_safe_ones_on_the_boundary(reach, counts):
    """A mode along the second input would have made them fail by far more."""
    problem, corners = standard(lambda X: 3.5 - X[:, 0]), [[reach, 1.5 * reach], [reach, -1.5 * reach]]
    U = torch.cat([torch.tensor([[0.0, 0.0], *corners]).double(), randn(8, 2, generator=make_generator(0))])
    state = assessed(builder(problem).build(dataset(problem, U), make_generator(0)))

    def runs_needed(options):
        criterion = options.start(state.surrogate.context, make_generator(1))
        criterion.update(state, make_generator(2))
        return len(criterion.queries(state, 20, U[:0]).U)

    assert (runs_needed(Exploration()) < runs_needed(Exploration(shortening=0.0))) == counts
