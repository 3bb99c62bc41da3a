"""Points with few digits, for a solver that they are typed into."""

from collections.abc import Sequence

from activerel._tensors import as_float64
from activerel.inputs.atoms import WithAtoms
from activerel.inputs.space import StandardSpace

_ALL_DIGITS = 17


def rounded(space: StandardSpace, x: Sequence[float], digits: int) -> list[float]:
    """To so many significant digits, or more where a value would reach the end of its input's range.

    A constant or an atom stays as it is.
    """
    tries = [
        [float(f"{value:.{n}g}") for value in x] for n in range(min(digits, _ALL_DIGITS), _ALL_DIGITS + 1)
    ]
    X = as_float64(tries)
    is_inside = space.columns(X.device).to_standard(X).isfinite()
    for column, law in enumerate(space.laws):
        if isinstance(law, WithAtoms) and law.is_atom(X[-1, column]):
            is_inside[:, column] = X[:, column] == x[column]
    is_inside[-1] = True
    return [tries[row][column] for column, row in enumerate(is_inside.int().argmax(0).tolist())]
