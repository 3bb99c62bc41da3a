"""The simulator of truss.yaml. To study a structure of your own, call its solver here."""

from torch import Tensor

from activerel.test_functions import truss_deflection


def deflection(X: Tensor) -> Tensor:
    """The mid-span deflection in metres, for each row of E1, E2, A1, A2, P1, ..., P6."""
    return truss_deflection(X)
