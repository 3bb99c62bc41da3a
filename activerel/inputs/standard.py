"""Standard normal coordinates for points that may lie on the edge of an input's range."""

from torch import Tensor

from activerel.inputs import Inputs

# About where a uniform input becomes equal to its upper end in float64.
_EDGE_DEVIATIONS = 8.0


def without_correlation(inputs: Inputs) -> Inputs:
    return inputs if inputs.correlation is None else Inputs(inputs.marginals)


def as_run(inputs: Inputs, U: Tensor) -> Tensor:
    """Where standard points end up once rounded to physical ones: next to a bound, many become one."""
    return finite_standard(inputs, inputs.from_standard(U))


def finite_standard(inputs: Inputs, X: Tensor) -> Tensor:
    """`inputs.to_standard(X)`, with a value on or past the edge of its range moved just inside."""
    U = inputs.to_standard(X)
    if U.isfinite().all():
        return U
    inside = without_correlation(inputs).to_standard(X.detach()).isfinite()
    return inputs.to_standard(X.where(inside, X.clamp(*inputs.bounds(_EDGE_DEVIATIONS).to(X))))
