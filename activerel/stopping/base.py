"""What a stopping criterion judges."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Assessment:
    """A method's answer from the runs so far."""

    pf: float
    interval: tuple[float, float]
    done: bool = False
    """The method wants no further run."""
    trusted: bool = True
    """False when it gave up, so that even a narrow interval is not called converged."""
    warnings: tuple[str, ...] = ()
    diagnostics: Mapping[str, float] = field(default_factory=dict)

    @property
    def half_width(self) -> float:
        """Half the interval's length, relative to pf."""
        return (self.interval[1] - self.interval[0]) / (2 * self.pf) if self.pf > 0 else math.inf
