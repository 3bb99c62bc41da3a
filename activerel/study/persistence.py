"""A problem and a method as a journal states them, and back."""

import ast
import dataclasses
from numbers import Integral, Real
from typing import Any

import scipy.stats

from activerel import inputs
from activerel.inputs.adapters import _TORCH_LAWS
from activerel.methods import METHODS
from activerel.methods.base import Method
from activerel.problem import Problem
from activerel.storage.journal import StudyError
from activerel.storage.state import Record, State


def describe_problem(problem: Problem) -> Record:
    correlation, threshold = problem.inputs.correlation, problem.threshold
    return {
        "inputs": [{"name": name, "law": repr(law)} for name, law in problem.inputs.marginals.items()],
        "correlation": None if correlation is None else correlation.tolist(),
        "threshold": list(threshold) if isinstance(threshold, tuple) else threshold,
        "fails": problem.fails,
        "system": problem.system,
    }


def describe_method(method: Method) -> Record:
    """The name, and the settings that are not the defaults: a later release may have other defaults."""
    fields = [field for field in dataclasses.fields(method) if field.init]
    changed = [field.name for field in fields if getattr(method, field.name) != field.default]
    return {"name": method.name, "settings": {name: _plain(getattr(method, name)) for name in changed}}


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return {"python": getattr(value, "__qualname__", type(value).__qualname__)}


def differences(state: State, problem: Problem, seed: int | None) -> list[str]:
    """A sentence for each reason why the stored study is not a study of this problem."""
    old, new = state.header["problem"], describe_problem(problem)
    if state.names != problem.inputs.names:
        return [f"The inputs were {', '.join(state.names)} and are now {', '.join(problem.inputs.names)}."]
    pairs = {
        f"Input {was['name']!r}": (was["law"], now["law"])
        for was, now in zip(old["inputs"], new["inputs"], strict=True)
    }
    pairs |= {key: (old[key], new[key]) for key in ("correlation", "threshold", "fails", "system")}
    if seed is not None:
        pairs["seed"] = state.header["seed"], seed
    # Until it has given an output, a simulator is still being set up.
    simulators = state.options.get("simulator"), fingerprint(problem)
    if all(simulators) and state.width is not None:
        pairs["The simulator"] = simulators
    return [
        f"{key} was {was!s:.300} and is now {now!s:.300}." for key, (was, now) in pairs.items() if was != now
    ]


def fingerprint(problem: Problem) -> str | None:
    """What identifies the simulator, if it can say. A Python function cannot."""
    text = getattr(problem.limit_state, "fingerprint", None)
    return text if isinstance(text, str) else None


def rebuild_problem(described: Record) -> Problem:
    """The problem without its simulator. The stored text is parsed, never evaluated."""
    marginals = {}
    for entry in described["inputs"]:
        try:
            marginals[entry["name"]] = law = inputs.adapters.as_marginal(
                _law(ast.parse(entry["law"]).body[0])
            )
        except (AttributeError, IndexError, KeyError, SyntaxError, TypeError, ValueError):
            raise StudyError(
                f"Input {entry['name']!r}, {entry['law']:.200}, cannot be rebuilt from its description. Open "
                "the study from Python, with Study(problem, directory=...)."
            ) from None
        law._description = entry["law"]
    return Problem(
        marginals, **{key: described[key] for key in ("correlation", "threshold", "fails", "system")}
    )


def _law(node: Any) -> Any:
    call = node.value
    if not isinstance(call, ast.Call):
        return float(ast.unparse(call))
    arguments: dict[Any, Any] = {keyword.arg: _law(keyword) for keyword in call.keywords}
    home, _, name = ast.unparse(call.func).rpartition(".")
    if home == "torch":
        return _TORCH_LAWS[name][1](*arguments.values())
    if home == "scipy.stats" and isinstance(getattr(scipy.stats, name), scipy.stats.rv_continuous):
        return getattr(scipy.stats, name)(**arguments)
    if not home and name in inputs.__all__:
        return getattr(inputs, name)(**arguments)
    raise KeyError(name)


def rebuild_method(described: Record) -> Method:
    name, settings = described["name"], described["settings"]
    if name in METHODS and not any(isinstance(value, dict) for value in settings.values()):
        try:
            return METHODS[name](**{k: tuple(v) if isinstance(v, list) else v for k, v in settings.items()})
        except (TypeError, ValueError):
            pass
    raise StudyError(
        f"The method {name!r} with the settings {settings} cannot be rebuilt from its description. Open the "
        "study from Python, with Study(problem, method, directory=...)."
    )
