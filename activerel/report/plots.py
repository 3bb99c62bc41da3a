"""Plots of a result. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from activerel.report.answer_plots import history, importance, upper_bound
from activerel.report.curve_plot import curve
from activerel.report.design_plots import cost_history, safe_designs, trade_off
from activerel.report.field_plot import field
from activerel.report.surrogate_plots import leave_one_out, limit_state

__all__ = [
    "cost_history",
    "curve",
    "field",
    "history",
    "importance",
    "leave_one_out",
    "limit_state",
    "safe_designs",
    "trade_off",
    "upper_bound",
]
