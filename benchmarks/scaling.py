"""Time and peak memory at ten times the usual size, and on two threads. Each case has a fresh process."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import torch
from threadpoolctl import threadpool_limits

import activerel as ar
from benchmarks import runner
from benchmarks.peers.tools import peak_megabytes
from benchmarks.timing import seconds


def runs(n: int, device: str) -> None:
    """A first fit of every model to `n` runs, and five more steps."""
    problem = ar.test_functions.get("hartmann6")
    X = problem.inputs.sample(n, seed=0)
    ar.estimate(problem, data=(X, problem.evaluate(X)), budget=5, seed=0, device=device)


def particles(n: int, device: str) -> None:
    method = ar.methods.BSS(particles=n)
    ar.estimate(ar.test_functions.get("cantilever"), method, seed=0, device=device)


def inputs(dim: int, device: str) -> None:
    problem = ar.Problem([ar.Normal(mean=0, std=1)] * dim, lambda X: 3.5 - X.sum(-1) / math.sqrt(dim))
    ar.estimate(problem, seed=0, device=device)


def studies(seeds: int, device: str) -> None:
    for seed in range(seeds):
        ar.estimate(ar.test_functions.get("four_branch"), seed=seed, device=device)


def measure(name: str, size: int, threads: int, device: str) -> tuple[float, float]:
    torch.set_num_threads(threads)
    ar.estimate(ar.test_functions.get("cantilever"), budget=8, seed=0, device=device)  # loads what is lazy
    with threadpool_limits(threads):
        return seconds(lambda: globals()[name](size, device), 1), peak_megabytes()


def main() -> None:
    device, lines = runner.parser(__doc__).parse_args().device, []
    sizes = [("runs", 100, 1000), ("particles", 10_000, 100_000), ("inputs", 10, 100), ("studies", 3, 3)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, usual, large in sizes:
            cases = dict.fromkeys([(usual, 1), (large, 1), (large, 2)])
            found = {case: pool.submit(measure, name, *case, device).result() for case in cases}
            (small, _), (big, memory), (threaded, _) = found[usual, 1], found[large, 1], found[large, 2]
            figures = (
                f"{small:.1f} / {big:.1f}",
                f"{big / small:.1f}",
                f"{memory:.0f}",
                f"{threaded / big:.2f}",
            )
            lines.append([f"{usual:,} / {large:,} {name}", *figures])
    runner.print_table(["Size", "Seconds", "Growth", "Peak MB", "Two threads over one"], lines)


if __name__ == "__main__":
    main()
