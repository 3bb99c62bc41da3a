"""Runs independent cases in parallel, and keeps each result so that a benchmark can resume."""

import argparse
import json
import multiprocessing
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from itertools import chain
from pathlib import Path
from typing import Any

import activerel as ar
from activerel.study import Result

RESULTS = Path(__file__).parent / "results"
EARLY_CALLS = 45
Row = dict[str, Any]


def parser(description: str | None, seeds: int = 10) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--seeds", type=int, default=seeds, help="repeats of each case")
    options.add_argument("--first-seed", type=int, default=0)
    options.add_argument("--workers", type=int, default=os.cpu_count())
    options.add_argument("--device", default="cpu")
    options.add_argument("--fresh", action="store_true", help="forget stored results, as after a code change")
    return options


def add_suites(options: argparse.ArgumentParser, suites: Mapping[str, Sequence[str]]) -> None:
    options.add_argument("names", nargs="*", default=[*suites], help="suites, or problems joined by commas")


def problems_in(name: str, suites: Mapping[str, Sequence[str]]) -> Sequence[str]:
    return suites.get(name, name.split(","))


def seeds(options: argparse.Namespace) -> range:
    return range(options.first_seed, options.first_seed + options.seeds)


def run_cases(
    name: str, run: Callable[..., Row], cases: Sequence[Row], options: argparse.Namespace
) -> list[Row]:
    """Call `run(**case)` for each case that is not yet in `results/<name>.jsonl`.

    A row holds the case, what `run` returned, and the processor time as `seconds`.
    """
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / f"{name}.jsonl"
    if options.fresh:
        path.unlink(missing_ok=True)
    with path.open("a+") as file:
        file.seek(0)
        rows = {_key(entry["case"]): entry["row"] for entry in map(json.loads, file)}
        with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"), _warm_up) as pool:
            futures = {pool.submit(_timed, run, case): case for case in cases if _key(case) not in rows}
            for future in as_completed(futures):
                rows[_key(futures[future])] = future.result()
                print(json.dumps({"case": futures[future], "row": future.result()}), file=file, flush=True)
    return [rows[_key(case)] for case in cases]


def _key(case: Row) -> str:
    return json.dumps(case, sort_keys=True)


def _warm_up() -> None:
    """A process's first study also pays for lazy imports, which would count against its case."""
    ar.estimate(ar.test_functions.get("single_region"), budget=12)


def _timed(run: Callable[..., Row], case: Row) -> Row:
    start = time.process_time()
    return case | run(**case) | {"seconds": time.process_time() - start}


def score(result: Result, reference: float) -> Row:
    low, high = result.interval
    return {
        "ratio": result.pf / reference,
        "low": low / reference,
        "high": high / reference,
        "covered": low <= reference <= high,
        "calls": result.n_calls,
        "status": str(result.status),
    }


def score_forecast(result: Result) -> Row:
    """The further runs that the study foresaw after `EARLY_CALLS`, if it went on."""
    steps = [step for step in result.history[:-1] if step.n_calls == EARLY_CALLS]
    return {"foreseen": steps[0].diagnostics.get("runs_needed") if steps else None}


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return groups


def print_table(header: Sequence[str], lines: Iterable[Sequence[Any]]) -> None:
    """In Markdown, ready for the docs."""
    for line in chain([header, ["---"] * len(header)], lines):
        print("| " + " | ".join(map(str, line)) + " |", flush=True)
    print()
