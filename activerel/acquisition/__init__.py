"""Criteria for the next simulator run, as BoTorch acquisition functions. Larger is better."""

from activerel.acquisition.constructors import register
from activerel.acquisition.misclassification import qMisclassification
from activerel.acquisition.pointwise import ExpectedFeasibility, UFunction
from activerel.acquisition.psi import Psi
from activerel.acquisition.sur import qSUR

__all__ = ["ExpectedFeasibility", "Psi", "UFunction", "qMisclassification", "qSUR"]

for _criterion in (ExpectedFeasibility, Psi, UFunction, qMisclassification, qSUR):
    register(_criterion)
