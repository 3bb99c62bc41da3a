"""Which run each row of a table is. Nothing is recorded here, so a faulty row changes nothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from activerel.cli.errors import TableError
from activerel.cli.numbers import Written
from activerel.cli.table import Row
from activerel.storage.state import Run, State

_SINGLE_PRECISION = 2e-7
# In deviations of an input: rounding that is finer than this cannot matter.
_HARMLESS = 0.01


@dataclass
class Matched:
    new: dict[int, tuple[int, Run]] = field(default_factory=dict)
    """By id: the row's number and the run."""
    known: int = 0
    blank: int = 0
    coarse: list[int] = field(default_factory=list)
    """Rows whose inputs are so rounded that a run at the written values would be another run."""


def _slack(number: Written) -> float:
    """How far the number may be from the one that it was rounded from."""
    size = abs(number.value)
    if not math.isfinite(size):
        return 0.0
    return max(0.501 * number.unit, min(0.501 * number.coarse_unit, 0.05 * size), _SINGLE_PRECISION * size)


def _same_outputs(row: Row, run: Run) -> bool:
    assert row.y is not None
    if run.crashed or any(math.isnan(y.value) for y in row.y):
        return run.crashed and any(math.isnan(y.value) for y in row.y)
    pairs = zip(row.y, run.y, strict=False)
    # Either may be the rounded one.
    return all(
        new.value == old or abs(new.value - old) <= _slack(new) or old == _rounded_like(new.value, old)
        for new, old in pairs
    )


def _rounded_like(value: float, model: float) -> float:
    digits = len(f"{model:.15e}".partition("e")[0].strip("-").replace(".", "").rstrip("0"))
    return float(f"{value:.{max(digits, 4)}g}")


class Matcher:
    """`scales` holds the rough deviation of each input."""

    def __init__(self, state: State, scales: Sequence[float]) -> None:
        self.state, self.scales = state, np.array(scales)
        self.finished = {run.id: run for run in state.runs}
        self.points = {run.id: run.x for run in state.runs} | state.pending
        self.ids = np.array(list(self.points), dtype=int)
        self.X = np.array(list(self.points.values())).reshape(-1, len(scales))
        self.by_point = {x: id for id, x in self.points.items()}
        self.next_id, self.matched = state.next_id, Matched()

    def match(self, rows: Sequence[Row]) -> Matched:
        for row in rows:
            if row.y is None:
                self.matched.blank += 1
            else:
                self._take(row, self._by_inputs(row) if row.id is None else self._by_id(row, row.id))
        return self.matched

    def _by_id(self, row: Row, id: int) -> int:
        advice = "If these runs come from elsewhere, or you changed their inputs, clear their ids."
        if id not in self.points:
            raise TableError(f"row {row.number}: this study never asked for run-{id}. {advice}")
        for name, written, exact, scale in zip(
            self.state.names, row.x, self.points[id], self.scales, strict=True
        ):
            if written is None:
                continue
            gap = abs(written.value - exact)
            if not gap <= max(_slack(written), min(written.unit, _HARMLESS * scale)):  # some programs cut off
                raise TableError(
                    f"row {row.number}: {name} is {written.value!r}, but run-{id} has {exact!r}. Was one "
                    f"column sorted without the others? {advice}"
                )
            if gap > _HARMLESS * scale and row.number not in self.matched.coarse[-1:]:
                self.matched.coarse.append(row.number)
        return id

    def _by_inputs(self, row: Row) -> int:
        for name, written in zip(self.state.names, row.x, strict=True):
            if written is None or not math.isfinite(written.value):
                raise TableError(f"row {row.number} has no value for {name!r}, and no id of an asked point.")
        numbers = [written for written in row.x if written is not None]
        x = tuple(number.value for number in numbers)
        if x in self.by_point:
            return self.by_point[x]
        slack = np.array([_slack(number) for number in numbers])
        near = np.flatnonzero(np.abs(self.X[:, 0] - x[0]) <= slack[0])
        near = near[(np.abs(self.X[near] - x) <= slack).all(-1)]
        gaps = (np.abs(self.X[near] - x) / self.scales).max(-1)
        doubtful = None
        for id, gap in zip(self.ids[near][gaps.argsort()].tolist(), np.sort(gaps), strict=True):
            is_pending = id in self.state.pending
            if is_pending or _same_outputs(row, self.finished[id]):
                # The same output is further evidence that it is the same run.
                if gap <= (_HARMLESS if is_pending else 10 * _HARMLESS):
                    return id
                doubtful = doubtful or id
        if doubtful and not row.has_own_label:
            raise TableError(
                f"row {row.number} may be run-{doubtful} with rounded inputs, or a run of its own. In a "
                f"column called 'id', write run-{doubtful} or any label of your own."
            )
        self.by_point[x], self.points[self.next_id] = self.next_id, x
        self.next_id += 1
        return self.by_point[x]

    def _take(self, row: Row, id: int) -> None:
        assert row.y is not None
        number, earlier = self.matched.new.get(id, (None, self.finished.get(id)))
        is_data = id not in self.state.pending if earlier is None else earlier.is_data
        run = Run(id, self.points[id], tuple(y.value for y in row.y), row.cause, is_data)
        if earlier is None:
            self.matched.new[id] = row.number, run
        elif _same_outputs(row, earlier):
            self.matched.known += 1
        elif earlier.crashed and number is None:
            self.matched.new[id] = row.number, run
        elif run.crashed and number is None:  # an older copy of the table, from before the repair
            self.matched.known += 1
        else:
            source = "the study already holds" if number is None else f"row {number} has"
            raise TableError(
                f"row {row.number} has the output {', '.join(map(repr, run.y))}, but {source} "
                f"{', '.join(map(repr, earlier.y))} for that point. One point has one output; remove the row."
            )
