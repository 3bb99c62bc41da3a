"""The methods, as objects that carry their settings. Pass one as `method` to `estimate` or `Study`."""

from activerel._checks import check_choice
from activerel.methods.ak_mcs import AKMCS
from activerel.methods.auto import Auto
from activerel.methods.base import Method
from activerel.methods.bss import BSS
from activerel.methods.correction import Correction
from activerel.methods.metaal_ois import MetaALOIS
from activerel.methods.perrin import Perrin
from activerel.methods.psi import PsiMethod

__all__ = ["AKMCS", "BSS", "Auto", "Correction", "MetaALOIS", "Perrin", "PsiMethod"]

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Auto, AKMCS, BSS, Perrin, PsiMethod, MetaALOIS)
}


def as_method(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an object, not a class: write {method.__name__}().")
    check_choice("method", method, METHODS)
    return METHODS[method]()
