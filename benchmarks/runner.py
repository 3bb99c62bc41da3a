"""Runs independent cases in parallel. Results are kept by the code's version, so a benchmark can resume."""

import argparse
import hashlib
import json
import multiprocessing
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any

from tqdm import tqdm

import activerel as ar

HERE = Path(__file__).parent
RESULTS = HERE / "results"
Row = dict[str, Any]

_LIBRARIES = ("torch", "botorch", "gpytorch", "linear-operator", "pyro-ppl", "numpy", "scipy")
_MEASURES = ("accuracy", "papers", "problems", "speed")


def code_version() -> str:
    """A checksum of all that can change a result: the package, problems, measures and libraries."""
    folders = [Path(ar.__file__).parent, *(HERE / name for name in _MEASURES)]
    files = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    files += [Path(__file__), *sorted(path for path in (HERE.parent / "configs").iterdir() if path.is_file())]
    digest = hashlib.sha256(repr([version(name) for name in _LIBRARIES]).encode())
    for path in files:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def parser(description: str | None, seeds: int = 10) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--seeds", type=int, default=seeds, help="repeats of each case")
    options.add_argument("--first-seed", type=int, default=0)
    add_machine(options)
    return options


def add_machine(options: argparse.ArgumentParser) -> None:
    options.add_argument("--workers", type=int, default=os.cpu_count())
    options.add_argument("--device", default="cpu")


def seeds(options: argparse.Namespace) -> range:
    return range(options.first_seed, options.first_seed + options.seeds)


def key_of(case: Row) -> str:
    return json.dumps(case, sort_keys=True)


def results_file(name: str, of_version: str) -> Path:
    return RESULTS / of_version / f"{name}.jsonl"


def stored_rows(path: Path) -> dict[str, Row]:
    """The rows of a file of results, by their cases' keys. A last line that a kill has torn is left out."""
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return {key_of(entry["case"]): entry["row"] for entry in map(json.loads, lines) if "case" in entry}


def as_line(case: Row, row: Row) -> str:
    return json.dumps({"case": case, "row": row}, separators=(",", ":")) + "\n"


def run_cases(
    name: str, run: Callable[..., Row], cases: Sequence[Row], options: argparse.Namespace
) -> list[Row]:
    """Call `run(**case)` for each case that this version of the code has no result for.

    A row holds the case, what `run` returned, and the processor time as `seconds`.
    """
    begun_with = code_version()
    path = results_file(name, begun_with)
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = {key: row for key, row in stored_rows(path).items() if "error" not in row}
    path.write_text("".join(as_line(json.loads(key), row) for key, row in rows.items()))
    due = {key_of(case): case for case in cases if key_of(case) not in rows}
    pool = ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"), _warm_up)
    try:
        futures = {pool.submit(_timed, run, case): key for key, case in due.items()}
        for future in tqdm(as_completed(futures), name, len(futures), leave=False, disable=None):
            if code_version() != begun_with:
                raise SystemExit("The code has changed during the benchmark. Run it in a copy of the clone.")
            key = futures[future]
            rows[key] = future.result()
            with path.open("a") as file:
                file.write(as_line(due[key], rows[key]))
    finally:
        pool.shutdown(cancel_futures=True)
    return [case | rows[key_of(case)] for case in cases]


def _warm_up() -> None:
    """A process's first study also pays for lazy imports, which would count against its case."""
    ar.estimate(ar.test_functions.get("single_region"), budget=12)


def _timed(run: Callable[..., Row], case: Row) -> Row:
    start = time.process_time()
    row = run(**case)
    return row | {"seconds": round(time.process_time() - start, 3)}


def score(result: ar.Result, reference: float) -> Row:
    low, high = result.interval
    return {
        "ratio": result.pf / reference,
        "low": low / reference,
        "high": high / reference,
        "covered": low <= reference <= high,
        "calls": result.n_calls,
        "status": str(result.status),
    }


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return groups


def markdown_line(cells: Sequence[Any]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def print_table(header: Sequence[str], lines: Iterable[Sequence[Any]]) -> None:
    """In Markdown, and each line as soon as it is measured."""
    for line in chain([header, ["---"] * len(header)], lines):
        print(markdown_line(line), flush=True)
    print()
