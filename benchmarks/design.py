"""Design studies, against the optimum and the failure probabilities of the true function."""

import time
from collections.abc import Callable, Sequence
from functools import cache
from statistics import median
from typing import Any

import numpy as np
import torch
from botorch.acquisition import GenericMCObjective, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import minimize
from scipy.special import ndtri

import activerel as ar
from benchmarks import design_problems, runner

DRAWS = 200_000
STARTS = 8
# The largest of the random problems take hundreds of runs.
BATCH_IF_RANDOM = 4
Design = dict[str, float]


def outputs_of(problem: ar.DesignProblem) -> int:
    centre = problem.at(problem.space.design(problem.space.allowed))
    return centre.evaluate(centre.inputs.sample(1, seed=0)).shape[-1]


def constraint(problem: ar.DesignProblem, design: Design, column: int) -> ar.Problem:
    whole = problem.at(design)
    return ar.Problem(whole.inputs, lambda X: whole.margins(whole.evaluate(X))[:, column])


def true_pfs(problem: ar.DesignProblem, design: Design) -> np.ndarray:
    singles = [constraint(problem, design, column) for column in range(outputs_of(problem))]
    return np.array([ar.estimators.importance_sampling(one, samples=DRAWS, seed=0).pf for one in singles])


def cheapest(
    problem: ar.DesignProblem, reserves: Callable[[np.ndarray], Any], start: np.ndarray, **options: Any
) -> Any:
    """In the unit cube, under `reserves >= 0` and the plain constraints."""
    space = problem.space
    return minimize(
        lambda z: space.cost(z) / space.cost_range,
        start,
        method="SLSQP",
        bounds=[(0, 1)] * space.dim,
        constraints={"type": "ineq", "fun": lambda z: np.append(reserves(z.clip(0, 1)), space.slacks(z))},
        options=options,
    )


def first_order_optimum(problem: ar.DesignProblem, indices: np.ndarray, z: np.ndarray) -> np.ndarray | None:
    """Du and Chen's SORA on the true function."""

    def margins(z: np.ndarray, U: torch.Tensor) -> torch.Tensor:
        X = problem.space.inputs(z).from_standard(U)
        return problem.envelope.margins(problem.envelope.limit_state(X).reshape(len(X), -1))

    for _ in range(8):
        U = design_problems.least_points(lambda U, z=z: margins(z, U), indices, problem.envelope.inputs.dim)
        scales = (margins(z, 0 * U) - margins(z, U)).diagonal().abs().numpy() + 1e-9
        found = cheapest(problem, lambda z, U=U, s=scales: margins(z, U).diagonal().numpy() / s, z, ftol=1e-9)
        step, z = abs(found.x - z).max(), found.x.clip(0, 1)
        if step < 1e-4:
            break
    # SLSQP reports a failed line search when it starts at the optimum, so its flag is no guide.
    is_feasible = (margins(z, U).diagonal().numpy() / scales).min() > -1e-5 and problem.space.slacks(z).min(
        initial=0
    ) > -1e-5
    return z if is_feasible and (found.success or step < 1e-4) else None


@cache
def true_optimum(name: str, seed: int) -> tuple[float, int]:
    """The least cost, and the number of local optima. Sampling corrects FORM's error in each index."""
    problem = design_problems.get(name, seed)
    space, wanted = problem.space, -ndtri(problem.limits(outputs_of(problem)))
    starts = np.random.default_rng(0).uniform(0.2, 0.9, (STARTS, space.dim))
    optima: list[np.ndarray] = []
    for z in (first_order_optimum(problem, wanted, start) for start in starts):
        optima += [z] if z is not None and all(abs(z - other).max() > 0.1 for other in optima) else []
    costs = []
    for z in optima:
        indices = wanted
        for _ in range(2):
            errors = wanted + ndtri(true_pfs(problem, space.design(z)))
            # A constraint with room to spare says nothing of FORM's error.
            indices = indices + np.where(errors > -0.25, errors, 0)
            z = first_order_optimum(problem, indices, z)
        costs.append(space.cost(z))
    return min(costs), len(optima)


def scored(name: str, seed: int, design: Design, calls: int) -> runner.Row:
    problem, (least, optima) = (
        design_problems.get(name, seed),
        true_optimum(name, seed if name == "random" else 0),
    )
    pfs = true_pfs(problem, design)
    return {
        "calls": calls,
        "design": design,
        "excess": problem.cost(design) / least - 1,
        "pf_ratio": float((pfs / problem.limits(len(pfs))).max()),
        "pfs": pfs.tolist(),
        "least": least,
        "optima": optima,
    }


def by_optimize(name: str, seed: int) -> runner.Row:
    """Beside one `estimate` of the returned design, with all its outputs as a series system."""
    problem, q = design_problems.get(name, seed), BATCH_IF_RANDOM if name == "random" else 1
    start = time.process_time()
    result = ar.optimize(problem, seed=seed, q=q)
    middle = time.process_time()
    ar.estimate(problem.at(result.design), seed=seed, q=q)
    times = {"own_time": middle - start, "time_ratio": (middle - start) / (time.process_time() - middle)}
    row = scored(name, seed, result.design, result.n_calls)
    pairs = zip(result.interval, row["pfs"], strict=True)
    return row | times | {"status": result.status, "covered": [a <= pf <= b for (a, b), pf in pairs]}


def by_nested_form(name: str, seed: int) -> runner.Row:
    """SLSQP on FORM's indices, from a random design. A point's run serves all its outputs."""
    problem, runs, starts = design_problems.get(name, seed), {}, {}
    space, wanted = problem.space, -ndtri(problem.limits(outputs_of(problem)))

    def index(design: Design, column: int) -> float:
        single = constraint(problem, design, column)

        def counted(X: torch.Tensor) -> torch.Tensor:
            runs.update(dict.fromkeys(map(tuple, X.tolist())))
            return single.limit_state(X)

        found = ar.form(ar.Problem(single.inputs, counted), sorm=False, start=starts.get(column))
        if found.status != "converged":
            return (
                10.0
                if float(counted(single.inputs.from_standard([[0.0] * single.inputs.dim]))) > 0
                else -10.0
            )
        starts[column] = {key: x for key, x in found.design_point.items() if key not in design}
        return found.reliability_index

    def reserves(z: np.ndarray) -> np.ndarray:
        return np.array([index(space.design(z), column) for column in range(len(wanted))]) - wanted

    start = space.nearest_allowed(np.random.default_rng(seed).uniform(0.3, 0.7, space.dim))
    found = cheapest(problem, reserves, start, ftol=1e-4, eps=1e-2, maxiter=30)
    return scored(name, seed, space.design(found.x.clip(0, 1)), len(runs))


def by_a_study_of_each_design(name: str, seed: int) -> runner.Row:
    """For the truss alone: expected improvement on a model of the indices of studies that share runs."""
    problem, results, designs = design_problems.get(name, seed), [], []
    space, limit = problem.space, problem.limits(1)[0]

    def judge(z: np.ndarray) -> None:
        own, data = problem.at(space.design(z)), (results[-1].X, results[-1].Y) if results else None
        results.append(ar.estimate(own, data=data, rtol=0.15, q=4, seed=seed + len(results)))
        designs.append(z)

    def accepted() -> list[np.ndarray]:
        pairs = zip(designs, results, strict=True)
        return [z for z, result in pairs if result.status == "converged" and result.interval[1] <= limit]

    for start in ([0.6, 0.86], [0.1, 0.71], [0.8, 0.14]):
        judge(np.array(start))
    # The truss's mass is linear in the design.
    prices = torch.tensor(np.array([space.cost(z) - space.cost(np.zeros(2)) for z in np.eye(2)]))
    lightness = GenericMCObjective(lambda index, X: -(X @ prices).expand(index.shape[:-1]))
    torch.manual_seed(seed)
    for _ in range(8):
        X = torch.tensor(np.array(designs))
        Y = X.new_tensor([[-ndtri(result.interval[1])] for result in results])
        model = SingleTaskGP(X, Y, torch.full_like(Y, 0.02**2))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        best, rule = (
            -(X.new_tensor(np.array(accepted())) @ prices).min(),
            [lambda y: -ndtri(limit) - y[..., 0]],
        )
        improvement = qLogExpectedImprovement(model, best, objective=lightness, constraints=rule, eta=0.01)
        judge(optimize_acqf(improvement, X.new_tensor([[0, 0], [1, 1]]), 1, 4, 128)[0][0].numpy())
    design = space.design(min(accepted(), key=space.cost))
    return scored(name, seed, design, sum(result.n_calls for result in results))


ROUTES = {"optimize": by_optimize, "outer_loop": by_a_study_of_each_design, "nested_form": by_nested_form}


def run(route: str, problem: str, seed: int) -> runner.Row:
    return ROUTES[route](problem, seed)


def line(rows: Sequence[runner.Row]) -> list[str]:
    right = sum(abs(row["excess"]) <= 0.01 and row["pf_ratio"] <= 1.1 for row in rows)
    covered = [holds for row in rows for holds in row.get("covered", ())]
    calls, times = [row["calls"] for row in rows], [row["time_ratio"] for row in rows if "time_ratio" in row]
    return [
        f"{median(calls):g} ({min(calls)} to {max(calls)})",
        f"{right} of {len(rows)}",
        f"{max((row['excess'] for row in rows), key=abs):+.2%}",
        f"{max(row['pf_ratio'] for row in rows):.3g}",
        f"{sum(covered)} of {len(covered)}" if covered else "",
        f"{median(times):.1f} ({max(times):.1f})" if times else "",
    ]


def main() -> None:
    parser = runner.parser(__doc__)
    parser.add_argument("names", nargs="*", default=[*design_problems.NAMED, "random"])
    parser.add_argument("--routes", nargs="+", choices=list(ROUTES), default=["optimize"])
    parser.set_defaults(first_seed=21001)
    options = parser.parse_args()
    cases = [
        {"route": route, "problem": name, "seed": seed}
        for name in options.names
        for route in options.routes
        for seed in runner.seeds(options)
        if route != "outer_loop" or name == "truss"
    ]
    groups = runner.grouped(runner.run_cases("design", run, cases, options), "problem", "route")
    runner.print_table(
        ["Problem", "Route", "Calls", "Right", "Worst cost", "Worst pf over limit", "Intervals hold", "Time"],
        ([*key, *line(rows)] for key, rows in groups.items()),
    )


if __name__ == "__main__":
    main()
