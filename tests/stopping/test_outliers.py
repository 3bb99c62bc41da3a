import math

import pytest
import torch
from scipy.stats import norm

import activerel as ar
from activerel._tensors import make_generator, randn
from activerel.data import Dataset
from activerel.surrogates.averaging import ModelAverage

DIM = 12
INPUTS = ar.Inputs([ar.Normal(mean=0, std=1)] * DIM)
KNOWN, HIDDEN, ASIDE = torch.linalg.qr(randn(DIM, 3, generator=make_generator(0))).Q.T


def two_modes(U, distance=4.0):
    return torch.minimum(4 - U @ KNOWN, 5 * (distance - U @ HIDDEN))


def as_runs(U, y):
    ran = ~y.isnan()
    return Dataset(U[ran], U[ran], y[ran, None], y[ran], U[~ran], U[y <= 0])


def take_up(margin, stray):
    """Runs that know one mode well, and then a stray one."""
    U = torch.cat([randn(40, DIM, generator=make_generator(1)) + 2 * KNOWN, stray[None]])
    average, leads = ModelAverage(DIM, None, 0.0), OutlierCriterion(INPUTS)
    posterior = average.update(U[:-1], margin(U[:-1]))
    average.update(U, margin(U))
    leads.plan({0: average}, posterior, 0.1 * norm.sf(4), as_runs(U, margin(U)), make_generator(2))
    return leads, U


def due(leads, U, pending=None):
    return leads.due(as_runs(U, two_modes(U)), U[:0] if pending is None else pending)


def follow(leads, U, margin):
    """The points that the first lead asks for, one at a time."""
    known = len(U)
    while not leads.is_satisfied:
        U = torch.cat([U, due(leads, U)[:1]])
        leads.read(as_runs(U, margin(U)))
    return U[known:]


def test_a_stray_run_leads_to_the_design_point_of_its_mode():
    leads, U = take_up(two_modes, 5 * HIDDEN + 9 * ASIDE)
    asked = follow(leads, U, two_modes)
    assert len(asked) == DIM + 1
    torch.testing.assert_close(asked[-1], 4.5 * HIDDEN)
    assert (asked.norm(dim=-1) < U[-1].norm() + 0.02).all()
    assert "had ruled out" in leads.warnings[0]


def test_a_mode_too_far_out_to_matter_is_dropped_once_its_slope_is_known():
    def margin(U):
        return two_modes(U, distance=7.0)

    leads, U = take_up(margin, 8 * HIDDEN + 9 * ASIDE)
    assert len(follow(leads, U, margin)) == DIM
    assert not leads.warnings


def test_a_batch_follows_several_leads_at_once():
    leads, U = take_up(two_modes, 5 * HIDDEN + 9 * ASIDE)
    beside = torch.cdist(due(leads, U), U).argmin(-1).tolist()
    assert beside[:2] == [len(U) - 1] * 2
    assert 1 < len(set(beside)) == len(beside) // 2 <= 4


def test_a_run_that_the_model_foresaw_is_no_lead():
    assert take_up(two_modes, 9 * KNOWN + 9 * ASIDE)[0].is_satisfied


def test_a_crash_beside_the_stray_run_costs_one_direction_of_the_slope():
    leads, U = take_up(two_modes, 5 * HIDDEN + 9 * ASIDE)
    crash = due(leads, U)[1]
    asked = follow(leads, U, lambda U: two_modes(U).masked_fill((crash == U).all(-1), math.nan))
    assert torch.cosine_similarity(asked[DIM], HIDDEN, dim=0) > 0.7


def test_a_point_that_is_long_overdue_gets_a_twin_and_either_will_do():
    leads, U = take_up(two_modes, 5 * HIDDEN + 9 * ASIDE)
    overdue = due(leads, U)
    assert not len(due(leads, U, overdue))
    U = torch.cat([U, randn(PATIENCE + 2, DIM, generator=make_generator(3))])
    leads.read(as_runs(U, two_modes(U)))
    twins = due(leads, U, overdue)
    assert len(twins) == len(overdue)
    assert not len(due(leads, U, torch.cat([overdue, twins])))
    for ended in (overdue[:2], twins[:2].round(decimals=2)):
        leads, _ = take_up(two_modes, 5 * HIDDEN + 9 * ASIDE)
        both = torch.cat([U, ended])
        leads.read(as_runs(both, two_modes(both)))
        torch.testing.assert_close(follow(leads, both, two_modes)[-1], 4.5 * HIDDEN)


@pytest.mark.parametrize("q", [1, 4])
def test_a_study_finds_a_steep_mode_in_many_inputs(q):
    result = ar.estimate(ar.Problem(INPUTS, two_modes), q=q, seed=0)
    assert result.status == "converged"
    assert abs(result.pf - (1 - norm.cdf(4) ** 2)) < result.interval[1] - result.interval[0]
