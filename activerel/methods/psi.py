"""The psi method: Vořechovský, "Reliability analysis of performance functions via adaptive sequential
sampling with detection of failure surfaces". Equation numbers are the paper's.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Generator, Tensor

from activerel._checks import check_between, check_choice, check_count
from activerel._tensors import randn, sobol
from activerel.acquisition.optimize import first_failure
from activerel.acquisition.psi import log_psi, nearest_among
from activerel.data import Context, Dataset
from activerel.estimators.posterior import PfEstimate, locate, sample_precisely, summarise
from activerel.estimators.proposal import working_size
from activerel.estimators.radial import DENSITIES, radial_nodes, safe_radius
from activerel.methods.base import SAMPLING_SHARE, Learner
from activerel.models.classifiers import NearestNeighbour
from activerel.models.interfaces import Predictor
from activerel.sampling.designs import maximin_latin_hypercube
from activerel.sampling.nodes import Nodes, integrate
from activerel.sampling.spheres import nested_spheres, not_among, probes
from activerel.stopping.base import Assessment
from activerel.surrogates.base import Surrogate
from activerel.surrogates.crashes import readings
from activerel.surrogates.single import SingleModelMethod, SurrogateFitter

_SURROGATES = ("auto", "kriging", "neighbours")
_FEWEST_KEPT = 20
_STEP_COV = 0.15
_MOST_RADIAL_VALUES = 2_000_000
_PROBES, _PROBE_GAP = 24, 0.15
_CALM_RUNS = 5
_SEARCH_RUNS, _NEGLIGIBLE = 20, 1e-15
_RULE_OF_THUMB = (
    "The surrogate is a nearest-neighbour classifier, whose interval rests on a rule of thumb and not on a "
    "fitted posterior. `activerel.correct` checks the estimate against the simulator."
)


@dataclass(frozen=True, kw_only=True)
class PsiMethod(SingleModelMethod):
    """Run the simulator where it classifies the most probability, among the points that are in doubt.

    Suited to several failure regions in few inputs, and to simulators that answer only "safe" or "failed".
    It also takes `initial_points` (five per input by default), `kernel`, `coordinates` and `model`.

    Args:
        censoring: Candidates are kept where `std / |mean|` exceeds this, the paper's `t`.
        tolerance: The study may stop once psi is below this share of pf.
        candidates: The number of Sobol candidates, and of those drawn around the failed runs.
        levels: The number of exploration spheres. The last leaves a probability of `10^-levels` outside.
        surrogate: `"kriging"`, `"neighbours"` for the nearest-neighbour classifier, or `"auto"`, which takes
            the classifier while the outputs have only two values.
        density: The importance density on the surrogate: `"outside-ball"` or `"inflated"`. A fitted mixture
            takes over where it is too noisy, as with many inputs.
    """

    name: ClassVar[str] = "psi"
    censoring: float = 1.0
    tolerance: float = 0.01
    candidates: int = 2000
    levels: int = 15
    surrogate: str = "auto"
    density: str = "outside-ball"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("censoring", self.censoring, 0)
        check_between("tolerance", self.tolerance, 0)
        check_count("candidates", self.candidates, minimum=100)
        check_count("levels", self.levels)
        check_between("levels", self.levels, 0, 100)
        check_choice("surrogate", self.surrogate, _SURROGATES)
        check_choice("density", self.density, DENSITIES)
        if self.surrogate == "neighbours" and self.model is not None:
            raise ValueError("surrogate='neighbours' and model= each replace kriging; give only one.")

    def design_size(self, dim: int) -> int:
        return self.initial_points or 5 * dim

    def start(self, context: Context) -> Learner:
        return _PsiLearner(self, context)


class _PsiLearner(Learner):
    def __init__(self, settings: PsiMethod, context: Context) -> None:
        super().__init__(context)
        self.settings, self.fitter = settings, SurrogateFitter(settings, context)
        self.spheres: Tensor | None = None
        self.probes: Tensor | None = None
        self.last_large_bite = self.probes_end = 0

    def design(self, n: int, generator: Generator) -> Tensor:
        """From the input law, as in the paper: it is the spheres that reach out."""
        return torch.special.ndtri(maximin_latin_hypercube(n, self.context.dim, generator).clamp_min(1e-12))

    def update(self, runs: Dataset, generator: Generator) -> Assessment:
        self.runs = runs
        self._fit(generator)
        self.nodes, self.log_failure = self._sample(_STEP_COV, generator)
        estimate = summarise(self.margin, self.nodes, self.log_failure, generator)
        self.kept = self._candidates(generator)
        bites = log_psi(self.kept, nearest_among(runs.visited, self.kept))
        self.log_bite = float(bites.max())
        assessment = self._assess(self.nodes, self.log_failure, estimate)
        if not len(runs.failures):
            return replace(assessment, done=self._search_is_over(estimate), trusted=False)

        # With many inputs psi exceeds any probability. No run can classify more than is in doubt.
        bite = min(math.exp(min(self.log_bite, 0)), estimate.misclassified * estimate.pf)
        if not bite < self.settings.tolerance * assessment.pf:
            self.last_large_bite = len(runs)
        calm = len(runs) - max(self.last_large_bite, self.settings.design_size(self.context.dim))
        if calm < _CALM_RUNS or estimate.misclassified > self.context.rtol:
            return assessment
        if self.probes is None:
            # A smooth model censors whole spheres unseen.
            self.probes = probes(assessment.pf, runs.visited, _PROBES, _PROBE_GAP, generator)
            self.probes_end = len(runs) + len(self.probes)
        if len(runs) < self.probes_end:
            return assessment
        assessment = self._assess_precisely(generator)
        return replace(assessment, done=assessment.half_width <= self.context.rtol)

    def _fit(self, generator: Generator) -> None:
        runs, choice = self.runs, self.settings.surrogate
        fails, values = runs.margin <= 0, len(runs.margin.unique())
        wanted = choice == "neighbours" or (choice == "auto" and values <= 2 and self.settings.model is None)
        self.is_blind = values == 1
        self.is_classifier = wanted and bool(fails.any()) and not fails.all()
        self.margin: Predictor
        if self.is_classifier:
            classifier = NearestNeighbour(safe=runs.U[~fails], failed=runs.U[fails])
            self.margin, lower = readings(classifier, runs, self.context.on_crash)
            self.surrogate = Surrogate(self.margin, _no_model, lower, (_RULE_OF_THUMB,))
        else:
            self.margin, self.surrogate = self.fitter.fit(runs, generator)

    def _candidates(self, generator: Generator) -> Tensor:
        """The exploration and exploitation sets, censored by eq. 2."""
        settings, dim, failures = self.settings, self.context.dim, self.runs.failures
        if self.spheres is None:
            self.spheres = nested_spheres(settings.levels, dim, generator)
            self.bulk = torch.special.ndtri(sobol(settings.candidates, dim, generator))
        spheres = not_among(self.spheres, self.runs.visited)
        self.explored = not len(spheres)
        centres = failures.repeat(math.ceil(settings.candidates / max(len(failures), 1)), 1)
        around = centres + math.sqrt(max(dim - 1, 1)) * randn(*centres.shape, generator=generator)
        pool = torch.cat([spheres, self.bulk, around, self.nodes.U])
        absolute_u = self.margin.u_score(pool).abs()
        # Where the censored set would be empty, the least sure candidates stay.
        kept = absolute_u <= max(1 / settings.censoring, float(absolute_u.kthvalue(_FEWEST_KEPT).values))
        if self.is_blind and len(spheres):
            return spheres
        if self.is_classifier:
            # A classifier knows nothing of a region that no run has met, so it cannot excuse exploring.
            kept[: len(spheres)] = True
        return pool[kept]

    def _sample(self, target_cov: float, generator: Generator) -> tuple[Nodes, Tensor]:
        """Importance nodes and their log failure probabilities."""
        margin, dim, size = self.margin, self.context.dim, working_size(self.context.dim)
        radius = safe_radius(margin.log_failure, self.runs.failures, generator)
        while radius is not None and size * dim <= _MOST_RADIAL_VALUES:
            nodes = radial_nodes(self.settings.density, radius, size, dim, generator)
            log_failure = margin.log_failure(nodes.U)
            pf, cov = integrate(nodes.log_weights + log_failure)
            if log_failure.min() > -math.log(2):
                break
            if cov <= target_cov:
                return nodes, log_failure
            if pf == 0 or cov > 0.5 or size * (cov / target_cov) ** 2 > 10 * working_size(dim) / target_cov:
                break
            size = math.ceil(1.3 * size * (cov / target_cov) ** 2)
        return sample_precisely(margin, locate(margin, self.runs.failures, generator), target_cov, generator)

    def _assess(self, nodes: Nodes, log_failure: Tensor, estimate: PfEstimate) -> Assessment:
        """Eq. 7 counts where the mean fails. The posterior mean stands in while no node does."""
        pf = min(float(nodes.log_weights[log_failure >= -math.log(2)].exp().sum()), 1.0) or estimate.pf
        low, high = estimate.interval
        psi = math.exp(min(self.log_bite, 700))
        if self.is_blind:
            # Equal outputs make a model that is sure of everything: use the rule of three and the next bite.
            low, high = min(low, max(1 - 3 / len(self.runs), 0)), max(high, min(psi, 1.0))
        diagnostics = {"psi": psi, "log_psi": self.log_bite, "cov": estimate.cov}
        return Assessment(pf, (min(low, pf), max(high, pf)), diagnostics=diagnostics)

    def _assess_precisely(self, generator: Generator) -> Assessment:
        nodes, log_failure = self._sample(SAMPLING_SHARE * self.context.rtol, generator)
        return self._assess(nodes, log_failure, summarise(self.margin, nodes, log_failure, generator))

    def _search_is_over(self, estimate: PfEstimate) -> bool:
        if self.is_blind:
            return self.explored
        searched = len(self.runs) - self.settings.design_size(self.context.dim)
        return searched >= _SEARCH_RUNS and estimate.pf < _NEGLIGIBLE

    def conclude(self, runs: Dataset, latest: Assessment, generator: Generator) -> Assessment:
        return latest if latest.done else self._assess_precisely(generator)

    def propose(self, q: int, pending: Tensor, generator: Generator) -> Tensor:
        if not len(self.runs.failures) and not len(pending) and self.log_failure.max() > math.log(0.99):
            return first_failure(self.log_failure, self.nodes.U)
        taken = torch.cat([self.runs.visited, pending])
        if self.probes is not None and len(waiting := not_among(self.probes, taken)):
            return waiting[:q]
        for _ in range(min(q, len(self.kept))):
            best = log_psi(self.kept, nearest_among(taken, self.kept)).argmax()
            taken = torch.cat([taken, self.kept[best][None]])
        return taken[len(self.runs) + len(pending) :].unique(dim=0)


def _no_model() -> None:
    return None
