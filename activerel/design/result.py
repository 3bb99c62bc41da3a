"""What a design study found."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from activerel.design.problem import DesignProblem
from activerel.study.answer import Status
from activerel.study.record import StudyRecord
from activerel.study.result import Step
from activerel.surrogates.surrogate import Surrogate


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignResult:
    design: dict[str, float]
    cost: float
    pf: tuple[float, ...]
    interval: tuple[tuple[float, float], ...]
    status: Status
    warnings: tuple[str, ...]
    n_calls: int
    X: Tensor = field(repr=False)
    Y: Tensor = field(repr=False)
    gradients: Tensor | None = field(repr=False)
    history: tuple[Step, ...] = field(repr=False)
    problem: DesignProblem = field(repr=False)
    seed: int
    crashes: Mapping[int, str] = field(repr=False)
    record: StudyRecord = field(repr=False)
    surrogate: Surrogate | None = field(repr=False)
