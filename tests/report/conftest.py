import math

import pytest

import activerel as ar

NORMAL = ar.Normal(mean=0, std=1)


@pytest.fixture(scope="session")
def plane():
    """Three inputs, of which the second is idle. It fails where 3 a + 4 c >= 15: three deviations out."""
    inputs = {"a": NORMAL, "idle": NORMAL, "<b>c</b> $_$": NORMAL}
    problem = ar.Problem(inputs, lambda X: 3 * X[:, 0] + 4 * X[:, 2], threshold=15, fails="above")
    return ar.estimate(problem, "bss", seed=0, budget=24, q=3)


@pytest.fixture(scope="session")
def system():
    """One input, which fails below -2 and above 2.5, with a threshold for each output."""
    problem = ar.Problem([NORMAL], lambda X: X * X.new_tensor([1, -2]), threshold=[-2, -5], system="series")
    return ar.estimate(problem, seed=0, budget=12, q=3)


@pytest.fixture(scope="session")
def unstarted():
    """One run, which crashed."""
    study = ar.Study(ar.Problem([NORMAL, NORMAL], correlation=[[1, 0.25], [0.25, 1]]), seed=7)
    study.tell(study.ask(), [math.nan], cause="<i>mesh</i> tangled")
    return study.result()
