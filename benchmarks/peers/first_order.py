"""Problems for FORM and SORM, and OpenTURNS on them. As a module, it prints that tool's figures as JSON."""

import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Case(NamedTuple):
    """Each law is its family, mean and deviation. `correlation` is that of the normal scores, by pair."""

    laws: list[tuple[str, float, float]]
    margin: Callable[..., float]
    correlation: dict[tuple[int, int], float] = {}  # noqa: RUF012

    def matrix(self) -> np.ndarray:
        matrix = np.eye(len(self.laws))
        for (i, j), value in self.correlation.items():
            matrix[i, j] = matrix[j, i] = value
        return matrix


def _oscillator(m: float, c1: float, c2: float, r: float, force: float, t: float) -> float:
    rate = math.sqrt((c1 + c2) / m)
    return 3 * r - abs(2 * force / (m * rate**2) * math.sin(rate * t / 2))


def _truss(e1: float, e2: float, a1: float, a2: float, *loads: float) -> float:
    chords, diagonals = np.dot([36, 100, 140, 140, 100, 36], loads), np.dot([2, 6, 10, 10, 6, 2], loads)
    return 0.12 - chords / (e1 * a1) - math.sqrt(2) * diagonals / (e2 * a2)


def _column(p: float, m: float, y: float) -> float:
    return 1 - 4 * m / (5 * 15**2 * y) - (p / (5 * 15 * y)) ** 2


N, LN, G = "Normal", "LogNormal", "Gumbel"
CASES = {
    "strength and load": Case([(LN, 300, 30), (G, 150, 20)], lambda r, s: r - s),
    "parabola": Case([(N, 0, 1)] * 2, lambda a, b: 3 - a + 0.25 * (b - 1) ** 2),
    "single_region": Case([(N, 0, 1)] * 2, lambda a, b: 0.5 * (a - 2) ** 2 - 1.5 * (b - 5) ** 3 - 3),
    "rp8": Case(
        [(LN, 120, 12)] * 4 + [(LN, 50, 10), (LN, 40, 8)], lambda *x: float(np.dot([1, 2, 2, 1, -5, -5], x))
    ),
    "oscillator": Case(
        [(N, 1, 0.05), (N, 1, 0.1), (N, 0.1, 0.01), (N, 0.5, 0.05), (N, 1, 0.2), (N, 1, 0.2)], _oscillator
    ),
    "truss": Case(
        [(LN, 2.1e11, 2.1e10)] * 2 + [(LN, 2e-3, 2e-4), (LN, 1e-3, 1e-4)] + [(G, 5e4, 7.5e3)] * 6, _truss
    ),
    "plastic hinge, correlated": Case(
        [(LN, 40, 5), (LN, 50, 2.5), (G, 1000, 200)], lambda y, z, m: y * z - m, {(0, 1): 0.4}
    ),
    "short column, correlated": Case([(N, 500, 100), (N, 2000, 400), (LN, 20, 2)], _column, {(0, 1): 0.5}),
    "two loads, correlated": Case(
        [("Weibull", 20, 2), (G, 4, 1), ("Gamma", 5, 1.5)],
        lambda r, a, b: r - a - b,
        {(1, 2): 0.6, (0, 1): -0.2},
    ),
    "uniform, correlated": Case(
        [("Uniform", 10, 1), (LN, 2, 0.3), (G, 8, 2)], lambda a, b, c: a * b - c, {(0, 1): 0.3}
    ),
}


def openturns(case: Case) -> dict[str, Any]:
    """Abdo and Rackwitz's search from the means, with that tool's own differences and tolerances."""
    import openturns as ot

    def law(family: str, mean: float, std: float) -> Any:
        if family == "Uniform":
            return ot.Uniform(mean - math.sqrt(3) * std, mean + math.sqrt(3) * std)
        name = {"Weibull": "WeibullMin"}.get(family, family)
        return (
            ot.Normal(mean, std)
            if family == N
            else getattr(ot, f"{name}MuSigma")(mean, std).getDistribution()
        )

    calls, dim = [], len(case.laws)
    stds = [std for _, _, std in case.laws]
    function = ot.PythonFunction(dim, 1, lambda x: [calls.append(0) or case.margin(*x)])
    # Its default steps are absolute, which fails for inputs as large or small as the truss's.
    evaluation = function.getEvaluation()
    function.setGradient(ot.CenteredFiniteDifferenceGradient([1e-5 * std for std in stds], evaluation))
    function.setHessian(ot.CenteredFiniteDifferenceHessian([1e-3 * std for std in stds], evaluation))
    copula = ot.NormalCopula(ot.CorrelationMatrix(case.matrix().tolist()))
    joint = ot.JointDistribution([law(*one) for one in case.laws], copula)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(joint)), ot.Less(), 0.0)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(joint.getMean())
    algorithm = ot.SORM(solver, event)
    algorithm.run()
    result = algorithm.getResult()
    return {
        "index": result.getHasoferReliabilityIndex(),
        "pf_sorm": result.getEventProbabilityBreitung(),
        "point": [*result.getPhysicalSpaceDesignPoint()],
        "calls": len(calls),
    }


if __name__ == "__main__":
    print(json.dumps({name: openturns(case) for name, case in CASES.items()}))
