"""Plots of a result, and the page that gathers them for a review."""

from activerel.report import plots
from activerel.report.page import save_report

__all__ = ["plots", "save_report"]
