"""A return value that comes back from a job as JSON makes the same run as one that never left."""

import json
import math
import pickle
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import activerel as ar
from activerel.execution.runs import runs_from
from activerel.execution.slurm.results import from_json, to_json
from activerel.simulators.job import Job, KilledError, MissingGradient

POINT = (0.1, 0.7)
LAWS = [ar.Normal(mean=0, std=1)] * 2
SERIES = {"system": "series"}
RETURNED = {"gradient": "returned"}
NAMED = {"outputs": ["a", "b"], **SERIES}
BACKWARDS = {"b": 2.0, "a": 1.0}
RECORDS = np.array([(2.0, 1.0)], dtype=[("b", float), ("a", float)])
JACOBIAN = pd.DataFrame([[4.0, 3.0], [6.0, 5.0]], index=["b", "a"], columns=["x2", "x1"])


def giving(value):
    return ar.simulators.pointwise(lambda x1, x2: value)


def raising(error):
    def simulator(X):
        raise error

    return simulator


def seen(problem, outcome):
    try:
        runs, fault = runs_from(problem, [1], [POINT], outcome)
    except (TypeError, ValueError) as error:
        return type(error)
    return repr((runs, fault, outcome.was_killed))


@pytest.mark.parametrize(
    ("simulator", "options"),
    [
        *((giving(y), {}) for y in (1 / 3, 2, math.nan, -math.inf, 1j, 2 + 0j, None, True, "2", object())),
        *((giving(y), {}) for y in (np.float32(0.1), np.longdouble(0.1), np.int64(3), np.array([1e-320]))),
        (giving((1.0, 2.0)), SERIES),
        (giving(np.ma.array([1.0, 2.0], mask=[False, True])), SERIES),
        (giving(np.ma.array([1, 2], mask=[False, True])), SERIES),
        (giving((1.0, [2.0, math.nan])), RETURNED),
        (giving([1.0, [2.0, 3.0]]), RETURNED),
        (giving((1.0, {"x2": 3.0, "x1": np.float32(2)})), RETURNED),
        (giving((1.0, MissingGradient("no file"))), RETURNED),
        *(
            (simulator, options)
            for options in (NAMED, SERIES)
            for simulator in (
                giving(BACKWARDS),
                giving(pd.Series(BACKWARDS)),
                giving(namedtuple("Row", BACKWARDS)(**BACKWARDS)),
                giving(RECORDS[0]),
                lambda X: RECORDS,
                lambda X: pd.DataFrame([BACKWARDS]),
                lambda X: pl.DataFrame([BACKWARDS]),
                lambda X: pd.DataFrame([[1.0, 2.0]]),
                lambda X: pd.DataFrame([{"b": 2.0, "c": 1.0}]),
            )
        ),
        (lambda X: pd.Series([1.0], index=pd.to_datetime(["2020-01-01"])), {}),
        (giving((1.0, pd.Series({"x2": 3.0, "x1": 2.0}))), RETURNED),
        (giving((pd.Series(BACKWARDS), JACOBIAN)), NAMED | RETURNED),
        (giving((BACKWARDS, {"b": JACOBIAN.loc["b"], "a": JACOBIAN.loc["a"]})), NAMED | RETURNED),
        (lambda X: (X.sum(1), JACOBIAN[:1].reset_index(drop=True)), RETURNED),
        (lambda X: X.sum(1).bfloat16(), {}),
        (lambda X: (X.prod(1), X.flip(1)), RETURNED),
        (lambda X: X.sin(), {"gradient": "autograd", **SERIES}),
        (lambda X: X.sum(1).detach(), {"gradient": "autograd"}),
        (lambda X: torch.tensor(X.numpy()).sum(1), {"gradient": "autograd"}),
        *((raising(error), {}) for error in (KeyError("mesh"), KilledError("signal"), SystemExit(3))),
    ],
)
def test_a_result_means_the_same_after_its_journey(simulator, options):
    problem = ar.Problem(LAWS, simulator, **options)
    job = Job(problem.limit_state, by_autograd=problem.gradient == "autograd")
    outcome = job([POINT])
    assert seen(problem, from_json(to_json(outcome).encode(), job.by_autograd)) == seen(problem, outcome)


@pytest.mark.parametrize(
    "text",
    [
        b"",
        b"7",
        b"{}",
        b"[" * 100_000,
        pickle.dumps([1.0]),
        json.dumps({"outputs": {"os.getcwd": []}}).encode(),
        json.dumps({"outputs": {"complex": [10**400, 0]}}).encode(),
    ],
    ids=len,
)
def test_a_file_that_no_job_wrote_is_no_result(text):
    assert from_json(text, by_autograd=False) is None
