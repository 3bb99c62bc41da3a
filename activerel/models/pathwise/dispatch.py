"""Independent sample paths of any belief about a margin. They can be evaluated anywhere, again and again."""

from functools import lru_cache
from typing import Any

import torch
from torch import Generator, Tensor

from activerel._tensors import rand, randn
from activerel.models.botorch_predictor import PosteriorPredictor
from activerel.models.classifiers import NearestNeighbour, SignClassifier
from activerel.models.ensemble import Ensemble
from activerel.models.interfaces import Posterior, Predictor
from activerel.models.kriging.predictor import KrigingPredictor
from activerel.models.pathwise.exact_gp import botorch_paths
from activerel.models.pathwise.features import Paths, in_blocks
from activerel.models.pathwise.matheron import kriging_paths
from activerel.models.system import SeriesSystem, SystemPredictor
from activerel.models.transforms import MappedPredictor

_CLASSIFIERS = (NearestNeighbour, SignClassifier)


@torch.no_grad()
def draw_paths(posterior: Posterior, typical: Tensor, count: int, generator: Generator) -> Paths:
    """`count` paths. `probes` are a few typical points, `n x d`, at which models are checked and scaled."""
    from activerel.surrogates.calibration import LocallyScaled

    if type(posterior) is LocallyScaled:
        return _locally_scaled_paths(posterior, count, generator)
    # Not its subclasses, whose covariance may differ.
    if type(posterior) is KrigingPredictor:
        return kriging_paths(posterior, count, generator)
    if isinstance(posterior, PosteriorPredictor):
        return botorch_paths(posterior, typical, count, generator)
    if isinstance(posterior, MappedPredictor):
        inner = draw_paths(posterior.predictor, posterior.transform(typical), count, generator)
        return lambda X, which: posterior.factor * (inner(posterior.transform(X), which) - posterior.offset)
    if isinstance(posterior, SystemPredictor):
        return _system_paths(posterior, typical, count, generator)
    if isinstance(posterior, SeriesSystem):
        return _system_paths(
            SystemPredictor([posterior.first, posterior.second], [[0], [1]]), typical, count, generator
        )
    if isinstance(posterior, Ensemble):
        return _ensemble_paths(posterior, typical, count, generator)
    if isinstance(posterior, _CLASSIFIERS):
        return _shifted_means(posterior, count, generator)
    raise TypeError(f"Sample paths of a {type(posterior).__name__} cannot be drawn; use a Gaussian process.")


def is_gaussian(posterior: Posterior) -> bool:
    """Whether all the parts are Gaussian processes, so that the paths are draws from a posterior."""
    if isinstance(posterior, MappedPredictor):
        return is_gaussian(posterior.predictor)
    if isinstance(posterior, SeriesSystem):
        return is_gaussian(posterior.first) and is_gaussian(posterior.second)
    if isinstance(posterior, SystemPredictor | Ensemble):
        return all(
            map(is_gaussian, posterior.members if isinstance(posterior, Ensemble) else posterior.components)
        )
    return not isinstance(posterior, _CLASSIFIERS)


def _locally_scaled_paths(posterior: Any, count: int, generator: Generator) -> Paths:
    stationary = kriging_paths(posterior, count, generator)
    stretch = in_blocks(lambda X, _: posterior.variance_factor(X).sqrt(), len(posterior.Z))
    return lambda X, which: posterior.mean(X).lerp(stationary(X, which), stretch(X, which))


def _system_paths(system: SystemPredictor, typical: Tensor, count: int, generator: Generator) -> Paths:
    components = [draw_paths(component, typical, count, generator) for component in system.components]
    # Signs do not depend on units, but a walk would follow only the component with the smallest numbers.
    moments = [component.moments(typical) for component in system.components]
    sizes = [(mean.square() + variance).mean().sqrt() for mean, variance in moments]

    def paths(X: Tensor, which: Tensor) -> Tensor:
        values = torch.stack([part(X, which) / size for part, size in zip(components, sizes, strict=True)])
        return torch.stack([values[cut_set].amax(0) for cut_set in system.cut_sets]).amin(0)

    return paths


def _ensemble_paths(ensemble: Ensemble, typical: Tensor, count: int, generator: Generator) -> Paths:
    """Members are drawn independently, not in fixed shares: order statistics need independent paths."""
    owners = torch.bucketize(rand(count, generator=generator), typical.new_tensor(ensemble.weights).cumsum(0))
    owners = owners.clamp_max(len(ensemble.members) - 1)
    places, members = torch.zeros_like(owners), {}
    for index in owners.unique().tolist():
        owned = int((owners == index).sum())
        places[owners == index] = torch.arange(owned, device=owners.device)
        members[index] = draw_paths(ensemble.members[index], typical, owned, generator)

    # A walk asks for the same paths at every move, and sorting them by member waits for the device.
    @lru_cache(maxsize=1)
    def routes(which: Tensor) -> list[tuple[Paths, Tensor, Tensor]]:
        rows = {index: (owners[which] == index).nonzero()[:, 0] for index in owners[which].unique().tolist()}
        return [(members[index], own, places[which[own]]) for index, own in rows.items()]

    def paths(X: Tensor, which: Tensor) -> Tensor:
        values = X.new_empty(X.shape[:-1])
        for member, rows, own_paths in routes(which):
            values[rows] = member(X[rows], own_paths)
        return values

    return paths


def _shifted_means(classifier: Predictor, count: int, generator: Generator) -> Paths:
    """A classifier has no Gaussian posterior. Each path errs by the same number of deviations everywhere."""
    shifts = randn(count, 1, generator=generator)

    def paths(X: Tensor, which: Tensor) -> Tensor:
        mean, variance = classifier.moments(X)
        return mean + shifts[which] * variance.sqrt()

    return paths
