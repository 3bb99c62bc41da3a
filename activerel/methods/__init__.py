"""The methods, as objects that carry their settings. Pass one as `method` to `estimate` or `Study`."""

from collections.abc import Mapping
from typing import Any

from activerel._options import resolve
from activerel.methods.ak_mcs import AKMCS
from activerel.methods.auto import Auto
from activerel.methods.base import Method
from activerel.methods.bss import BSS
from activerel.methods.correction import Correction
from activerel.methods.metaal_ois import MetaALOIS
from activerel.methods.perrin import Perrin
from activerel.methods.psi import PsiMethod
from activerel.methods.questions import CurveMethod, QuantileMethod
from activerel.methods.tracker import Estimation
from activerel.stopping.exploration import Exploration
from activerel.stopping.islands import Islands
from activerel.stopping.noise import ClosePairs
from activerel.stopping.outliers import Outliers
from activerel.stopping.validation import Validation
from activerel.surrogates.averaging import Averaging
from activerel.surrogates.calibration import Calibration

__all__ = [
    "AKMCS",
    "BSS",
    "Auto",
    "Averaging",
    "Calibration",
    "ClosePairs",
    "Correction",
    "CurveMethod",
    "Estimation",
    "Exploration",
    "Islands",
    "MetaALOIS",
    "Outliers",
    "Perrin",
    "PsiMethod",
    "QuantileMethod",
    "Validation",
]

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (Auto, AKMCS, BSS, Perrin, PsiMethod, MetaALOIS)
}
# The default method at work on another question. A journal names these, and a config has keys for them.
QUESTIONS: dict[str, type[Method]] = {kind.name: kind for kind in (CurveMethod, QuantileMethod)}


def as_method(method: str | Method | Mapping[str, Any]) -> Method:
    return resolve("method", method, METHODS, Method)
