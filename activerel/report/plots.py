"""Plots of a `Result`. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from activerel.report.answer_plots import history, importance, upper_bound
from activerel.report.curve_plot import curve
from activerel.report.field_plot import field
from activerel.report.surrogate_plots import leave_one_out, limit_state

__all__ = ["curve", "field", "history", "importance", "leave_one_out", "limit_state", "upper_bound"]
