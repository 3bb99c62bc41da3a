"""What a surrogate builder returns."""

from collections.abc import Callable
from dataclasses import dataclass

from botorch.models.model import Model

from activerel.models.interfaces import Posterior


@dataclass(frozen=True)
class Surrogate:
    """A belief about the margin over standard normal space."""

    posterior: Posterior
    build_model: Callable[[], Model | None]
    """Makes the user's view: a BoTorch model of the output over physical inputs."""
    if_crashes_are_safe: Posterior | None = None
    """The other reading, when crashes are of unknown meaning and `belief` counts them as failures."""
    warnings: tuple[str, ...] = ()
    trusted: bool = True
    """False when the runs show that this kind of model cannot describe the output."""
