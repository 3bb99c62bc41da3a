"""Kill a study with SIGKILL at random moments, resume it each time, and compare it with an unbroken one."""

import argparse
import json
import multiprocessing
import random
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import activerel as ar
from activerel.storage.journal import Journal


def _simulate(log: Path, seconds: float, x1: float, x2: float) -> float:
    """Keeps its own account of the runs that began and ended, to hold the journal against."""

    def note(event: str) -> None:
        with log.open("a") as file:
            file.write(json.dumps([event, [x1, x2]]) + "\n")

    note("began")
    time.sleep(seconds)
    note("ended")
    return min(3 - x1 - 0.1 * x2**2, 3.5 + x2)


def _study(folder: Path, method: str, budget: int, seconds: float) -> dict:
    simulator = ar.simulators.pointwise(partial(_simulate, folder / "log", seconds))
    problem = ar.Problem([ar.Normal(mean=0, std=1)] * 2, simulator)
    return ar.estimate(problem, method, budget=budget, seed=0, directory=folder / "study").to_dict()


def _events(folder: Path, kind: str) -> list[tuple[float, ...]]:
    lines = (folder / "log").read_text().split("\n")[:-1] if (folder / "log").exists() else []
    return [tuple(x) for event, x in map(json.loads, lines) if event == kind]


def trial(method: str, kills: int, budget: int, seed: int, seconds: float = 0.05) -> dict:
    """A run is lost if it ended and was not in the journal after the kill, and repeated if it ended twice."""
    # Each life is forked from a server that has imported torch already.
    context, draws = multiprocessing.get_context("forkserver"), random.Random(seed)
    context.set_forkserver_preload(["activerel.study"])
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        folder, killed, lost, mid_run = Path(one), 0, 0, 0
        # Moments are tied to progress, so that they spread over the study on a machine of any speed.
        unbroken = _study(Path(other), method, budget, 0.0)
        for target in sorted(draws.randrange(unbroken["n_calls"] - 1) for _ in range(kills)):
            child = context.Process(target=_study, args=(folder, method, budget, seconds))
            child.start()
            while child.is_alive() and len(set(_events(folder, "began"))) < target:
                time.sleep(0.005)
            time.sleep(draws.uniform(0, 3 * seconds))
            child.kill()
            child.join()
            killed += child.exitcode == -9
            saved = {run.x for run in Journal(folder / "study").state.runs}
            lost += len(set(_events(folder, "ended")) - saved)
            mid_run += bool(set(_events(folder, "began")) - saved)
        resumed = _study(folder, method, budget, 0.0)
        repeated = sum(count - 1 for count in Counter(_events(folder, "ended")).values())
    figures = {"kills": killed, "with a run out": mid_run, "lost": lost, "repeated": repeated}
    return figures | {"calls": resumed["n_calls"], "same result": resumed == unbroken}


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("methods", nargs="*", default=["auto", "bss"])
    options.add_argument("--kills", type=int, default=20)
    options.add_argument("--seed", type=int, default=0, help="of the moments")
    chosen = options.parse_args()
    for method in chosen.methods:
        print(method, f"(seed {chosen.seed})", trial(method, chosen.kills, 40, chosen.seed), flush=True)


if __name__ == "__main__":
    main()
