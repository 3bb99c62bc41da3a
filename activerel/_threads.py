"""Keeping SciPy's threads out of torch's way."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.optimize  # noqa: F401  (loads SciPy's BLAS, which must be there to be found)
from threadpoolctl import ThreadpoolController


@cache
def _host_blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_scipy_thread() -> AbstractContextManager[Any]:
    """For an optimiser on the host of a torch function.

    The two libraries' idle threads spin while the other works, which makes a study several times
    slower. The optimiser's own arrays are tiny. The limit ends with the block.
    """
    return _host_blas().limit(limits=1)
