"""Points with few digits, for a solver that they are typed into."""

from collections.abc import Sequence

from activerel._tensors import as_float64
from activerel.inputs.joint import Inputs, without_correlation

_ALL_DIGITS = 17


def rounded(inputs: Inputs, x: Sequence[float], digits: int) -> list[float]:
    """To so many significant digits, or more where a value would reach the end of its input's range."""
    tries = [
        [float(f"{value:.{n}g}") for value in x] for n in range(min(digits, _ALL_DIGITS), _ALL_DIGITS + 1)
    ]
    is_inside = without_correlation(inputs).to_standard(as_float64(tries)).isfinite()
    is_inside[-1] = True
    return [tries[row][column] for column, row in enumerate(is_inside.int().argmax(0).tolist())]
