"""Independent sample paths of any belief about a margin. They can be evaluated anywhere, again and again."""

from functools import lru_cache

import torch
from torch import Generator, Tensor

from activerel._tensors import rand, randn
from activerel.models.botorch_predictor import PosteriorPredictor
from activerel.models.classifier import SignClassifier
from activerel.models.either import Either
from activerel.models.ensemble import Ensemble
from activerel.models.kriging_predictor import KrigingPredictor
from activerel.models.local_scale import LocallyScaled
from activerel.models.neighbours import NearestNeighbour
from activerel.models.paths_botorch import botorch_paths
from activerel.models.paths_posterior import kriging_paths
from activerel.models.paths_prior import Paths, in_blocks
from activerel.models.predictor import FailureModel, MappedPredictor, Predictor
from activerel.models.system import SystemPredictor

_CLASSIFIERS = (NearestNeighbour, SignClassifier)


@torch.no_grad()
def draw_paths(belief: FailureModel, probes: Tensor, count: int, generator: Generator) -> Paths:
    """`count` paths. `probes` are a few typical points, `n x d`, at which models are checked and scaled."""
    if type(belief) is LocallyScaled:
        return _locally_scaled_paths(belief, count, generator)
    # Not its subclasses, whose covariance may differ.
    if type(belief) is KrigingPredictor:
        return kriging_paths(belief, count, generator)
    if isinstance(belief, PosteriorPredictor):
        return botorch_paths(belief, probes, count, generator)
    if isinstance(belief, MappedPredictor):
        inner = draw_paths(belief.predictor, belief.transform(probes), count, generator)
        return lambda X, which: belief.factor * (inner(belief.transform(X), which) - belief.offset)
    if isinstance(belief, SystemPredictor):
        return _system_paths(belief, probes, count, generator)
    if isinstance(belief, Either):
        return _system_paths(
            SystemPredictor([belief.first, belief.second], [[0], [1]]), probes, count, generator
        )
    if isinstance(belief, Ensemble):
        return _ensemble_paths(belief, probes, count, generator)
    if isinstance(belief, _CLASSIFIERS):
        return _shifted_means(belief, count, generator)
    raise TypeError(f"Sample paths of a {type(belief).__name__} cannot be drawn; use a Gaussian process.")


def is_gaussian(belief: FailureModel) -> bool:
    """Whether all the parts are Gaussian processes, so that the paths are draws from a posterior."""
    if isinstance(belief, MappedPredictor):
        return is_gaussian(belief.predictor)
    if isinstance(belief, Either):
        return is_gaussian(belief.first) and is_gaussian(belief.second)
    if isinstance(belief, SystemPredictor | Ensemble):
        return all(map(is_gaussian, belief.members if isinstance(belief, Ensemble) else belief.components))
    return not isinstance(belief, _CLASSIFIERS)


def _locally_scaled_paths(belief: LocallyScaled, count: int, generator: Generator) -> Paths:
    stationary = kriging_paths(belief, count, generator)
    stretch = in_blocks(lambda X, _: belief.variance_factor(X).sqrt(), len(belief.Z))
    return lambda X, which: belief.mean(X).lerp(stationary(X, which), stretch(X, which))


def _system_paths(system: SystemPredictor, probes: Tensor, count: int, generator: Generator) -> Paths:
    components = [draw_paths(component, probes, count, generator) for component in system.components]
    # Signs do not depend on units, but a walk would follow only the component with the smallest numbers.
    moments = [component.moments(probes) for component in system.components]
    sizes = [(mean.square() + variance).mean().sqrt() for mean, variance in moments]

    def paths(X: Tensor, which: Tensor) -> Tensor:
        values = torch.stack([part(X, which) / size for part, size in zip(components, sizes, strict=True)])
        return torch.stack([values[cut_set].amax(0) for cut_set in system.cut_sets]).amin(0)

    return paths


def _ensemble_paths(ensemble: Ensemble, probes: Tensor, count: int, generator: Generator) -> Paths:
    """Members are drawn independently, not in fixed shares: order statistics need independent paths."""
    owners = torch.bucketize(rand(count, generator=generator), probes.new_tensor(ensemble.weights).cumsum(0))
    owners = owners.clamp_max(len(ensemble.members) - 1)
    places, members = torch.zeros_like(owners), {}
    for index in owners.unique().tolist():
        owned = int((owners == index).sum())
        places[owners == index] = torch.arange(owned, device=owners.device)
        members[index] = draw_paths(ensemble.members[index], probes, owned, generator)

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
