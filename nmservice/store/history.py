"""A job's evaluations and iterations, for reading."""

import math
from array import array
from collections.abc import Iterable
from typing import Any

from sqlalchemy import Row, Select, select, tuple_

from nmservice.search.problem import Key, digest
from nmservice.spec.views import Evaluation, Iteration, Page, RunStatus
from nmservice.store.database import Database
from nmservice.store.errors import NotFound
from nmservice.store.jobs import state
from nmservice.store.tables import evaluations, folders, iterations, jobs
from nmworker.task import Cause, Outcome


class History:
    def __init__(self, database: Database) -> None:
        self._database = database

    def evaluations(
        self, job: str, limit: int = 100, after: int = 0, status: RunStatus | None = None
    ) -> Page[Evaluation]:
        """Runs in the order in which they ended."""
        query = select(evaluations).where(evaluations.c.number > after).filter_by(job=job)
        if status:
            query = query.filter_by(status=status)
        rows = self._rows(job, query.order_by(evaluations.c.number).limit(limit + 1))
        cursor = str(rows[limit - 1].number) if len(rows) > limit else None
        return Page[Evaluation](items=[evaluation(row) for row in rows[:limit]], next=cursor)

    def outcome(self, job: str, key: Key) -> Outcome:
        """The last run of a point that has one."""
        query = select(evaluations).filter_by(job=job, digest=digest(key))
        (row,) = self._rows(job, query.order_by(evaluations.c.attempt.desc()).limit(1))
        status: Any = "ok" if row.status == "infeasible" else row.status
        cause = Cause(row.cause or Cause.ERROR)
        return Outcome(status, row.f, tuple(row.constraints), row.outputs, row.error, cause=cause)

    def has_errors(self, job: str) -> bool:
        """Whether the job has a point whose last run went wrong; see `Outcome.went_wrong`."""
        later = evaluations.alias()
        same = (later.c.job == job) & (later.c.digest == evaluations.c.digest)
        repeated = select(later).where(same, later.c.attempt > evaluations.c.attempt).exists()
        query = select(evaluations.c.number).filter_by(job=job).where(~repeated)
        return bool(self._rows(job, query.where(evaluations.c.cause != Cause.NAN).limit(1)))

    def iterations(
        self, job: str, limit: int = 100, after: tuple[int, int] = (0, 0)
    ) -> Page[Iteration]:
        """Iterations by start, then by number. `after` is such a pair."""
        order = iterations.c.start, iterations.c.number
        query = select(iterations).where(tuple_(*order) > after).filter_by(job=job)
        rows = self._rows(job, query.order_by(*order).limit(limit + 1))
        cursor = f"{rows[limit - 1].start}-{rows[limit - 1].number}" if len(rows) > limit else None
        return Page[Iteration](items=[iteration(row) for row in rows[:limit]], next=cursor)

    def best_folder(self, job: str) -> bytes:
        """The best run's folder, as a zip archive."""
        of_best = (folders.c.job == jobs.c.id) & (folders.c.run == jobs.c.best)
        rows = self._rows(job, select(folders.c.archive).where(of_best, jobs.c.id == job))
        if not rows:
            raise NotFound("the best run's folder was not kept; see objective.keep_best")
        return bytes(rows[0].archive)

    def _rows(self, job: str, query: Select[Any]) -> list[Row[Any]]:
        with self._database.read() as connection:
            rows = list(connection.execute(query))
            if not rows:
                state(connection, job)
            return rows


def floats(point: bytes) -> list[float]:
    return array("d", point).tolist()


def finite(numbers: Iterable[float | None]) -> list[float | None]:
    return [n if n is not None and math.isfinite(n) else None for n in numbers]


def evaluation(row: Row[Any]) -> Evaluation:
    f, *constraints = finite([row.f, *row.constraints])
    fields = {"x": floats(row.point), "f": f, "constraints": constraints}
    return Evaluation.model_validate({**row._mapping, **fields})


def iteration(row: Row[Any]) -> Iteration:
    x, simplex = finite(floats(row.point)), None
    if row.simplex is not None:
        numbers = finite(floats(row.simplex))
        simplex = [numbers[at : at + len(x)] for at in range(0, len(numbers), len(x))]
    fields = {"x": x, "simplex": simplex, "values": row.simplex_values}
    return Iteration.model_validate({**row._mapping, **fields})
