"""Reads what plots and pages show of a job, by key, so that a long job costs no more."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, func, null, select

from nmservice.spec.samples import Improvement, Run, Samples
from nmservice.spec.views import Evaluation, Iteration, Job, RunStatus
from nmservice.store.database import Database
from nmservice.store.errors import NotFound
from nmservice.store.history import evaluation, finite, iteration
from nmservice.store.jobs import Jobs
from nmservice.store.tables import evaluations, improvements, iterations

CELLS = 400
"""Along each axis of a plot. Two points in one cell cannot be told apart."""
MOST_ROWS = 300
MOST_NUMBERS = 30_000
"""In the iterations' points, and again in their simplexes."""


class Window(NamedTuple):
    """A page of runs, newest first, with the `before` of the pages on either side."""

    items: list[Evaluation]
    newer: int | None
    older: int | None


class Sampler:
    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, id: str, start: int | None = None) -> Samples:
        """The iterations are those of `start`, by default the one with the best point."""
        job = Jobs(self._database).get(id)
        start = _leader(job) if start is None else start
        if start >= job.spec["starts"]:
            raise NotFound(f"the job has no start {start}; its last is {job.spec['starts'] - 1}")
        total = job.progress.runs
        with self._database.read() as connection:
            return Samples(
                job=job,
                improvements=_improvements(connection, id),
                runs=_runs(connection, id, _spaced(total, MOST_ROWS)),
                latest=_runs(connection, id, range(1, total + 1)[-MOST_ROWS:]),
                start=start,
                iterations=_iterations(connection, id, start, len(job.spec["variables"])),
            )

    def best_values(self, id: str) -> Samples:
        """With no runs and no iterations, which is enough to compare jobs."""
        job = Jobs(self._database).get(id)
        with self._database.read() as connection:
            found = _improvements(connection, id)
        return Samples(job=job, improvements=found, runs=[], latest=[], start=0, iterations=[])

    def window(
        self, job: str, limit: int, before: int | None = None, statuses: Sequence[RunStatus] = ()
    ) -> Window:
        """The last runs with a number below `before`, of any of `statuses` if some are given."""
        number, query = evaluations.c.number, select(evaluations).filter_by(job=job)
        if statuses:
            query = query.where(evaluations.c.status.in_(statuses))
        earlier = query if before is None else query.where(number < before)
        later: Sequence[int] = []
        with self._database.read() as connection:
            rows = connection.execute(earlier.order_by(number.desc()).limit(limit + 1)).all()
            if before is not None:
                query = query.with_only_columns(number).where(number >= before)
                later = connection.scalars(query.order_by(number).limit(limit)).all()
        return Window(
            [evaluation(row) for row in rows[:limit]],
            newer=later[-1] + 1 if later else None,
            older=rows[limit - 1].number if len(rows) > limit else None,
        )


def _leader(job: Job) -> int:
    values = [start.f for start in job.starts or []]
    return values.index(job.best.f) if job.best and job.best.f in values else 0


def _spaced(last: int, most: int) -> list[int]:
    """At most `most` numbers from 1 to `last`, both among them."""
    # An odd stride does not fall in step with a method that alternates between two moves.
    stride = math.ceil((last - 1) / (most - 1)) | 1
    return [*range(1, last, stride), last] if last else []


def _runs(connection: Connection, job: str, numbers: Sequence[int]) -> list[Run]:
    query = select(*(evaluations.c[name] for name in Run.model_fields)).filter_by(job=job)
    rows = connection.execute(query.where(evaluations.c.number.in_(numbers)).order_by("number"))
    return [Run.model_validate(row._asdict() | {"f": finite([row.f])[0]}) for row in rows]


def _iterations(connection: Connection, job: str, start: int, size: int) -> list[Iteration]:
    number = iterations.c.number
    mine = (iterations.c.job == job) & (iterations.c.start == start)
    last = connection.scalar(select(func.max(number)).where(mine)) or 0
    numbers = _spaced(last, min(MOST_ROWS, MOST_NUMBERS // size))
    places = _spaced(len(numbers), max(MOST_NUMBERS // (size * (size + 1)), 20))
    whole = {numbers[place - 1] for place in places}
    bare = [null().label(c.name) if c.name.startswith("simplex") else c for c in iterations.c]
    rows = [
        *connection.execute(select(iterations).where(mine, number.in_(whole))),
        *connection.execute(select(*bare).where(mine, number.in_(set(numbers) - whole))),
    ]
    return sorted(map(iteration, rows), key=lambda each: each.number)


def _improvements(connection: Connection, job: str) -> list[Improvement]:
    number = improvements.c.number
    query = select(*(improvements.c[name] for name in Improvement.model_fields)).filter_by(job=job)

    def fetch(numbers: Sequence[int]) -> Sequence[Row[Any]]:
        return connection.execute(query.where(number.in_(numbers))).all()

    last = connection.scalar(select(func.max(number)).filter_by(job=job)) or 0
    return [Improvement.model_validate(row._asdict()) for row in _visible(fetch, last)]


def _visible(fetch: Callable[[Sequence[int]], Sequence[Row[Any]]], last: int) -> list[Row[Any]]:
    """Halve each gap between kept rows until its ends are within a cell on every axis.

    New best values move one way along each axis, so all that lie in such a gap are as close.
    """
    # The last but one is the end of a log axis, on which the last may have no place.
    rows = sorted(fetch([*_spaced(last, CELLS), last - 1]))
    if len(rows) < 3:
        return rows
    best = rows[-1].f
    places = {row.number: _place(row, best) for row in rows}
    cells = [_span(axis) / CELLS for axis in zip(*places.values(), strict=True)]
    while True:
        middles = [
            (a + b) // 2
            for a, b in pairwise(sorted(places))
            if b - a > 1
            and any(
                abs(p - q) > cell for p, q, cell in zip(places[a], places[b], cells, strict=True)
            )
        ]
        # Rows vanish if the job is rewound meanwhile.
        if not (middles and (found := fetch(middles))):
            return sorted(rows)
        rows += found
        places |= {row.number: _place(row, best) for row in found}


def _place(row: Row[Any], best: float) -> tuple[float, ...]:
    """Where a row lies on each axis that a plot may have. Halves cannot overflow."""
    return row.evaluations, row.seconds, row.f / 2, _log(row.f), _log(abs(row.f / 2 - best / 2))


def _log(number: float) -> float:
    return math.log(number) if number > 0 else -math.inf


def _span(axis: Sequence[float]) -> float:
    seen = list(filter(math.isfinite, axis))
    return max(seen, default=0) - min(seen, default=0)
