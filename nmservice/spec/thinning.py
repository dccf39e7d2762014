"""Chooses the few rows of a long history that a plot can tell apart."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Protocol, TypeVar

CELLS = 400
"""Along each axis of a plot. Two points in one cell cannot be told apart."""
MOST_ROWS = 300
MOST_NUMBERS = 30_000
"""In the runs' points, in the iterations' points, and in their simplexes."""


class _Improvement(Protocol):
    number: int
    evaluations: int
    seconds: float
    f: float


Row = TypeVar("Row", bound=_Improvement)


def spaced(last: int, most: int) -> list[int]:
    """At most `most` numbers from 1 to `last`, both among them."""
    # An odd stride does not fall in step with a method that alternates between two moves.
    stride = math.ceil((last - 1) / (most - 1)) | 1
    return [*range(1, last, stride), last] if last else []


def telling_runs(last: int, best: int | None, variables: int) -> list[int]:
    """The numbers of runs from all over a job, and of those around its best."""
    most = min(MOST_ROWS, MOST_NUMBERS // variables)
    if last <= most:
        return list(range(1, last + 1))
    near = most // 3
    end = min((best or last) + near // 2, last)
    return sorted({*spaced(last, most - near), *range(max(end - near, 0) + 1, end + 1)})


def visible(fetch: Callable[[Sequence[int]], list[Row]], last: int) -> list[Row]:
    """New best values. Each gap is halved until its ends are within a cell on every axis.

    New best values move one way along each axis, so all that lie in such a gap are as close.
    """
    # The last but one is the end of a log axis, on which the last may have no place.
    rows = {row.number: row for row in fetch([*spaced(last, CELLS), last - 1])}
    if len(rows) >= 3:
        best = rows[max(rows)].f
        places = {number: _place(row, best) for number, row in rows.items()}
        cells = [_span(axis) / CELLS for axis in zip(*places.values(), strict=True)]
        # Rows vanish if the job is rewound meanwhile.
        while (middles := _middles(places, cells)) and (found := fetch(middles)):
            rows |= {row.number: row for row in found}
            places |= {row.number: _place(row, best) for row in found}
    return [rows[number] for number in sorted(rows)]


def _middles(places: dict[int, tuple[float, ...]], cells: list[float]) -> list[int]:
    return [
        (a + b) // 2
        for a, b in pairwise(sorted(places))
        if b - a > 1
        and any(abs(p - q) > cell for p, q, cell in zip(places[a], places[b], cells, strict=True))
    ]


def _place(row: _Improvement, best: float) -> tuple[float, ...]:
    """Where a row lies on each axis that a plot may have. Halves cannot overflow."""
    return row.evaluations, row.seconds, row.f / 2, _log(row.f), _log(abs(row.f / 2 - best / 2))


def _log(number: float) -> float:
    return math.log(number) if number > 0 else -math.inf


def _span(axis: Sequence[float]) -> float:
    seen = list(filter(math.isfinite, axis))
    return max(seen, default=0) - min(seen, default=0)
