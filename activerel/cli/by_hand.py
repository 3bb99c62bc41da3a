"""Asking and telling through tables."""

from collections.abc import Sequence
from pathlib import Path

from activerel._checks import check_count
from activerel.cli.errors import TableError
from activerel.cli.matching import Matched, Matcher
from activerel.cli.table import Row, read_table, write_table
from activerel.study import Study


def ask(study: Study, path: Path, q: int | None) -> str:
    """Write all the pending points, and new ones until there are `q`. Asking twice gives the same table."""
    q = study.q if q is None else q
    check_count("q", q)
    _check_replaceable(study, path)
    state = study.store.state
    if len(state.pending) < q and not study.done:
        study.ask(q)
    if not state.pending:
        return f"The study has ended, so nothing was written.\n{study.result()}"
    width = _width(study)
    rows = [[f"run-{id}", *x, *[""] * width] for id, x in state.pending.items()]
    write_table(path, state.names, width, rows, ids=True)
    return (
        f"Wrote {_count(len(rows), 'point')} to {path}. Run each, fill in its output (or the word 'crash'), "
        "and pass the table to 'activerel tell'."
    )


def _width(study: Study) -> int:
    """The number of outputs, or the fewest that a system can have until a run has shown it."""
    threshold, system = study.problem.threshold, study.problem.system
    if isinstance(threshold, tuple):
        return len(threshold)
    fewest = 1 if system is None else 2 if isinstance(system, str) else max(map(max, system)) + 1
    return study.store.state.width or fewest


def _check_replaceable(study: Study, path: Path) -> None:
    """The last table may hold the only record of runs that took days."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise TableError("ask writes CSV, so give a name that ends in .csv. tell also reads .xlsx.")
    if not path.is_file() or not path.stat().st_size:
        return
    try:
        rows, _ = read_table(path, study.store.state.names)
        is_told = not _match(study, rows).new and not any(row.is_partly_filled for row in rows)
    except TableError:
        is_told = False
    if not is_told:
        raise TableError(
            "holds something that the study has not been told. Tell it, or ask into another file."
        )


def _match(study: Study, rows: Sequence[Row]) -> Matched:
    low, high = study.problem.inputs.bounds(1.0)
    return Matcher(study.store.state, ((high - low) / 2).tolist()).match(rows)


def tell(study: Study, path: Path, outputs: Sequence[str], decimal: str | None, sheet: str | None) -> str:
    """Record a table's new runs, all or none."""
    rows, headings = read_table(path, study.store.state.names, outputs, decimal, sheet)
    width = _width(study)
    is_open = (
        study.store.state.width is None
        and study.problem.system
        and isinstance(study.problem.threshold, float)
    )
    if len(headings) < width or (len(headings) > width and not is_open):
        raise TableError(
            f"has {_count(len(headings), 'output column')} ({', '.join(headings)}), but a run has {width}. "
            "Name each with --output."
        )
    matched = _match(study, rows)
    numbered = [matched.new[id] for id in sorted(matched.new)]
    runs = [run for _, run in numbered]
    crashed = [number for number, run in numbered if run.crashed]
    if crashed and study.store.context.on_crash == "raise":
        raise TableError(
            f"row {crashed[0]} is a crash, and on_crash is 'raise'. Run it again, or change that."
        )
    try:
        study.store.tell(runs, lambda row: f"row {numbered[row][0]}")
    except ValueError as error:
        raise TableError(str(error).removesuffix(" Nothing was recorded.")) from None

    counts = {
        "of them crashed": len(crashed),
        "not asked for": sum(run.is_data for run in runs),
        "already known": matched.known,
        "left blank": matched.blank,
    }
    details = "".join(f"; {count} {words}" for words, count in counts.items() if count)
    report = (
        f"Recorded {_count(len(runs), 'run')}, with outputs from {', '.join(map(repr, headings))}{details}."
    )
    if matched.coarse and runs:
        report += (
            f"\nThe inputs of {_count(len(matched.coarse), 'row')}, from row {matched.coarse[0]} on, are "
            "coarsely rounded. They were recorded at the exact points that were asked for."
        )
    return f"{report}\nStill pending: {len(study.store.state.pending)}."


def _count(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"
