"""Criteria for the next simulator run, as BoTorch acquisition functions. Larger is better."""

from activerel.acquisition.constructors import register
from activerel.acquisition.expected_feasibility import ExpectedFeasibility
from activerel.acquisition.misclassification import qMisclassification
from activerel.acquisition.psi import Psi
from activerel.acquisition.sur import qSUR
from activerel.acquisition.u_function import UFunction

__all__ = ["ExpectedFeasibility", "Psi", "UFunction", "qMisclassification", "qSUR"]

for _criterion in (ExpectedFeasibility, Psi, UFunction, qMisclassification, qSUR):
    register(_criterion)
