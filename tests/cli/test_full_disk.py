"""A write that fails part of the way leaves the old file, or none. A limit on file size makes it fail."""

import errno
import os
from contextlib import contextmanager

import pytest

import activerel as ar
from tests.cli.test_correct import activerel

resource = pytest.importorskip("resource")
CAUSE = os.strerror(errno.EFBIG)


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture
def study(tmp_path):
    problem = ar.Problem([ar.Normal(mean=0, std=1)])
    ar.Study(problem, directory=tmp_path / "study", seed=0).close()
    return tmp_path / "study"


def test_a_report_that_does_not_fit_leaves_the_old_one(study, tmp_path):
    activerel("report", study, "--output", page := tmp_path / "page.html")
    old = page.read_bytes()
    with room_for(len(old) // 2):
        outcome = activerel("report", study, "--output", page, "--title", "New", code=2)
        with pytest.raises(OSError, match=CAUSE):
            ar.save_report(ar.load_result(study), page)
    assert page.read_bytes() == old
    assert f"{page}: {CAUSE}." in outcome.stderr
    assert set(tmp_path.iterdir()) == {study, page}


def test_init_leaves_no_half_of_a_config(tmp_path):
    with room_for(100):
        outcome = activerel("init", tmp_path / "study.yaml", code=2)
    assert [*tmp_path.iterdir()] == []
    assert CAUSE in outcome.stderr
