"""From the runs to a posterior of the output: model selection, averaging, calibration and crashes."""

from activerel.surrogates.averaging import Averaging
from activerel.surrogates.base import SurrogateOptions

SURROGATES: dict[str, type[SurrogateOptions]] = {kind.name: kind for kind in (Averaging,)}
