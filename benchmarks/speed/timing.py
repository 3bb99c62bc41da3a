"""Timing inside one process."""

import time
from collections.abc import Callable

import torch


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least wall time of several runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)
