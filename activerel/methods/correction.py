"""The correction step on its own, after any method."""

from dataclasses import InitVar, dataclass, replace
from typing import ClassVar, Protocol

from torch import Generator, Tensor

from activerel._checks import check_between, check_count
from activerel.data import Context, Dataset
from activerel.estimators.posterior import PfEstimate, locate
from activerel.methods.base import Learner, Method
from activerel.models.interfaces import Posterior
from activerel.stopping.base import Assessment
from activerel.stopping.correction_sample import DEFENSIVE_SHARE, CorrectionSample
from activerel.surrogates.base import Surrogate


class _Finished(Protocol):
    """What is needed of a `Result`, which lives in a higher layer."""

    @property
    def _surrogate(self) -> Surrogate | None: ...

    @property
    def _runs(self) -> Dataset: ...


@dataclass(frozen=True, kw_only=True)
class Correction(Method):
    """Check a study's surrogate against the simulator, for an estimate that is unbiased even if it is wrong.

    `activerel.correct` runs this. To drive it yourself, give a `Study` the result's runs as `data`.

    Args:
        result: The study whose surrogate is checked. The surrogate is not refitted.
        checks: The number of simulator runs to spend.
        cov: Stop earlier, at this coefficient of variation. That trades a slight bias for fewer runs.
        defensive_share: The share of the checks that go where the surrogate sees no reason to look.
    """

    name: ClassVar[str] = "correction"
    # Not a field: the fields are the settings, which a stored study writes down.
    result: InitVar[_Finished]
    checks: int
    cov: float | None = None
    defensive_share: float = DEFENSIVE_SHARE
    _surrogate: ClassVar[Surrogate]
    _runs: ClassVar[Dataset]

    def __post_init__(self, result: _Finished) -> None:
        if not hasattr(result, "_surrogate"):
            raise TypeError(f"result must be the Result of a study, got {type(result).__name__}.")
        if result._surrogate is None:
            raise ValueError("This result has no surrogate to correct: its initial design was not finished.")
        check_count("checks", self.checks)
        if self.cov is not None:
            check_between("cov", self.cov, 0, 1)
        check_between("defensive_share", self.defensive_share, 0, 1)
        # Its warnings are about an interval that the checks replace.
        object.__setattr__(self, "_surrogate", replace(result._surrogate, warnings=(), trusted=True))
        object.__setattr__(self, "_runs", result._runs)

    def design_size(self, dim: int) -> int:
        return len(self._runs)

    def start(self, context: Context) -> Learner:
        U = self._runs.U
        if context.dim != U.shape[-1] or context.device.type != U.device.type:
            raise ValueError(
                f"The surrogate has {U.shape[-1]} inputs and lives on {U.device}, but this study has "
                f"{context.dim} and runs on {context.device}. Use the result's own problem and device."
            )
        return _CorrectionLearner(self, context)


class _CorrectionLearner(Learner):
    needs_coverage = False

    def __init__(self, settings: Correction, context: Context) -> None:
        super().__init__(context)
        self.settings = settings
        self.checker: CorrectionSample | None = None

    def design(self, n: int, generator: Generator) -> Tensor:
        raise ValueError("A correction goes on from the result's runs: pass data=(result.X, result.Y).")

    def update(self, runs: Dataset, generator: Generator) -> Assessment:
        settings = self.settings
        if self.checker is None:
            mixture = locate(settings._surrogate.posterior, runs.failures, generator)
            wanted_cov = max(min(self.context.rtol / 2, 2 / settings.checks), settings.cov or 0)
            self.checker = CorrectionSample(
                settings._surrogate,
                mixture,
                runs,
                self.context,
                settings.defensive_share,
                wanted_cov,
                generator,
            )
        self.checker.update(runs)
        self.surrogate = self.checker.surrogate
        if not len(self.checker):
            return Assessment(min(self.checker.density.pf, 1.0), (0.0, 1.0))
        assessment = self.checker.assess()
        is_precise = settings.cov is not None and self.checker.has_reached(assessment, settings.cov)
        return replace(assessment, done=is_precise or self.checker.calls >= settings.checks)

    def propose(self, q: int, pending: Tensor, generator: Generator) -> Tensor:
        assert self.checker is not None
        return self.checker.next_points(q, pending)

    def integrate(self, posterior: Posterior, runs: Dataset, generator: Generator) -> PfEstimate:
        """The study asks only for the reading in which crashes are safe, and the checks give that too."""
        if self.checker is not None and len(self.checker):
            return self.checker.if_crashes_are_safe()
        return super().integrate(posterior, runs, generator)
