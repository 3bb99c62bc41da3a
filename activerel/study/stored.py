"""Opening a study from its directory alone. No code of the user's is run."""

import os

from activerel._tensors import CPU
from activerel.storage.journal import read_study
from activerel.study.persistence import rebuild_method, rebuild_problem
from activerel.study.result import Result
from activerel.study.study import Study


class _ReadOnlyStudy(Study):
    writes = False


def open_study(directory: str | os.PathLike[str], *, read_only: bool = False) -> Study:
    """The stored study with its last options. Its problem has no limit state.

    It is on the CPU, so that it reads the same on every machine.
    """
    state = read_study(directory)
    options = {key: state.options[key] for key in ("budget", "rtol", "q", "on_crash")}
    problem, method = rebuild_problem(state.header["problem"]), rebuild_method(state.options["method"])
    return (_ReadOnlyStudy if read_only else Study)(
        problem, method, directory=directory, device=CPU, **options
    )


def stored_result(directory: str | os.PathLike[str]) -> Result:
    """The result so far. It takes no lock and writes nothing, so the study may be running."""
    return open_study(directory, read_only=True).result()
