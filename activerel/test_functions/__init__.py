"""Reliability problems whose failure probability is known, for trying out and judging methods."""

from activerel.test_functions.catalogue import get, names

__all__ = ["get", "names"]
