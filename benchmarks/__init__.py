"""Measurements behind the figures in the docs. `python -m benchmarks --help` lists them."""

import os

# Before torch loads. One thread a process keeps timings comparable and lets cases run side by side.
for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
