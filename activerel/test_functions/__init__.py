"""Reliability problems whose failure probability is known, for trying out and judging methods."""

from activerel.test_functions.catalogue import get, names
from activerel.test_functions.truss import truss_deflection

__all__ = ["get", "names", "truss_deflection"]
