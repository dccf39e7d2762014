"""Jobs as users submit, read and steer them."""

import secrets
import time
from typing import Any, TypeAlias

from sqlalchemy import Connection, Row, bindparam, delete, func, insert, select, update

from nmservice.methods.versions import Versions
from nmservice.search.saved import Saved, replayable, taken_further, with_progress
from nmservice.spec.job import JobSpec
from nmservice.spec.views import ENDED, Job, Page, Status
from nmservice.store import tables
from nmservice.store.database import Database
from nmservice.store.errors import Conflict, NotFound
from nmservice.store.states import ACTIVE, MOVES, Move, move
from nmservice.store.tables import checkpoints, evaluations, files, jobs, specs
from nmworker.task import File

Keys: TypeAlias = dict[str, Any]
CANCELLED = {"reason": "cancelled", "converged": False, "message": "The job was cancelled."}
PAST = {"pause": "paused", "resume": "resumed", "replay": "resumed", "cancel": "cancelled"}
ADJUSTABLE = {"name", "objective", "files", "limits", "tolerances", "evaluation"}
"""A job that differs only in these is still the same search."""
POINTS = "best", "best_guess"
OUTPUTS = [
    select(evaluations.c.outputs)
    .where(evaluations.c.job == jobs.c.id, evaluations.c.number == jobs.c[name])
    .label(f"{name}_outputs")
    for name in POINTS
]
VIEW = select(jobs, specs.c.spec, *OUTPUTS).select_from(jobs.join(specs))
# Polls run these two, so they are built once.
ONE = VIEW.where(jobs.c.id == bindparam("job"))
STATE = select(jobs.c.status, jobs.c.version).where(jobs.c.id == bindparam("job"))


class Jobs:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(
        self,
        spec: JobSpec,
        submitted_by: str | None = None,
        key: str | None = None,
        digest: str | None = None,
    ) -> Job:
        """Store a job. A `key` that was seen before gives that job, if the `digest` agrees."""
        job = secrets.token_hex(8)
        row = {"id": job, "name": spec.name, "status": "queued", "revision": 0, "version": 1}
        row |= {"submitted_by": submitted_by, "idempotency_key": key, "request_digest": digest}
        new = self._database.insert_new(jobs).returning(jobs.c.id)
        with self._database.write() as connection:
            if connection.scalar(new.values(**row, summary={}, created_at=time.time())) is None:
                return _submitted_before(connection, key, digest)
            connection.execute(insert(specs), {"job": job, **_spec_row(spec)})
            _write_files(connection, job, spec)
            return _get(connection, job)

    def get(self, job: str) -> Job:
        with self._database.read() as connection:
            return _get(connection, job)

    def state(self, job: str) -> tuple[Status, int]:
        """The job's status and version, at less cost than the whole job."""
        with self._database.read() as connection:
            return state(connection, job)

    def spec(self, job: str, stop: Keys | None = None, **changes: Keys) -> JobSpec:
        """The job's spec with its files; or as if it had been submitted with these keys."""
        with self._database.read() as connection:
            return _spec(connection, job, stop, **changes)

    def page(
        self,
        limit: int = 100,
        before: int | None = None,
        status: Status | None = None,
        prefix: str = "",
        name: str = "",
    ) -> Page[Job]:
        """Jobs, newest first, whose id begins with `prefix` and whose name contains `name`."""
        query = VIEW.order_by(jobs.c.position.desc()).limit(limit + 1)
        if before is not None:
            query = query.where(jobs.c.position < before)
        if status:
            query = query.where(jobs.c.status == status)
        if prefix:
            query = query.where(jobs.c.id.startswith(prefix, autoescape=True))
        if name:
            query = query.where(jobs.c.name.icontains(name, autoescape=True))
        with self._database.read() as connection:
            rows = connection.execute(query).all()
        cursor = str(rows[limit - 1].position) if len(rows) > limit else None
        return Page[Job](items=[_view(row) for row in rows[:limit]], next=cursor)

    def counts(self) -> dict[str, int]:
        """How many jobs have each status."""
        query = select(jobs.c.status, func.count()).group_by(jobs.c.status)
        with self._database.read() as connection:
            return dict(connection.execute(query).all())

    def pause(self, job: str) -> Job:
        with self._database.write(job) as connection:
            return _move(connection, job, "pause")

    def cancel(self, job: str) -> Job:
        with self._database.write(job) as connection:
            return _move(connection, job, "cancel", CANCELLED)

    def resume(
        self,
        job: str,
        spec: JobSpec | None = None,
        retry_failed: bool = False,
        versions: Versions | None = None,
    ) -> Job:
        """Go on, with a new spec or with failed points to run again if these are given.

        Either makes the search replay from its start, unless other code made its journal.
        `versions` are those of the method that will run, if the spec does not name that.
        """
        with self._database.write(job) as connection:
            retry_failed = retry_failed or state(connection, job)[0] == "failed"
            if spec is None and not retry_failed:
                return _move(connection, job, "resume")
            before, tracks = _spec(connection, job), checkpoint(connection, job)
            tracks = _further(tracks, before, spec or before, retry_failed, versions)
            _move(connection, job, "replay")
            if spec is not None:
                connection.execute(update(specs).filter_by(job=job), _spec_row(spec))
                _write_files(connection, job, spec)
            _reload(connection, job, tracks, retry_failed)
            resumed = _get(connection, job)
            limit = resumed.spec["stop"]["max_seconds"]
            if retry_failed and limit and resumed.timing.seconds >= limit:
                raise Conflict("no time is left to run failed points; raise `stop.max_seconds`")
            return resumed

    def delete(self, job: str) -> None:
        ended = delete(jobs).where(jobs.c.id == job, jobs.c.status.in_(ENDED))
        with self._database.write(job) as connection:
            if not connection.execute(ended).rowcount:
                raise Conflict(f"the job is {state(connection, job)[0]}; cancel it first")


def state(connection: Connection, job: str) -> tuple[Status, int]:
    row = connection.execute(STATE, {"job": job}).first()
    if row is None:
        raise NotFound(f"there is no job {job}")
    return row.status, row.version


def checkpoint(connection: Connection, job: str) -> list[Saved]:
    """The job's last checkpoint, with the progress that it has made since."""
    query = select(jobs.c.summary, jobs.c.stop, specs.c.spec, checkpoints.c.tracks)
    query = query.select_from(jobs.join(specs).outerjoin(checkpoints)).where(jobs.c.id == job)
    summary, stop, spec, tracks = connection.execute(query).one()
    return with_progress(tracks, summary | {"stop": stop}, -1 if spec["goal"] == "maximize" else 1)


def write_checkpoint(connection: Connection, job: str, tracks: list[Saved]) -> None:
    connection.execute(delete(checkpoints).filter_by(job=job))
    connection.execute(insert(checkpoints), {"job": job, "tracks": tracks})


def _spec(connection: Connection, job: str, stop: Keys | None = None, **changes: Keys) -> JobSpec:
    stored = _get(connection, job).spec
    if stop is not None:
        given = connection.scalar(select(specs.c.given_stop).filter_by(job=job)) or ()
        stored["stop"] = {key: stored["stop"][key] for key in given} | stop
    rows = connection.execute(select(files).where(files.c.job == job))
    stored["files"] = {row.name: File(row.content, row.executable) for row in rows}
    return JobSpec.model_validate(stored | {part: stored[part] | changes[part] for part in changes})


def _write_files(connection: Connection, job: str, spec: JobSpec) -> None:
    connection.execute(delete(files).filter_by(job=job))
    if rows := [{"job": job, "name": n, **f._asdict()} for n, f in spec.files.items()]:
        connection.execute(insert(files), rows)


def _spec_row(spec: JobSpec) -> dict[str, Any]:
    return {"spec": spec.stored(), "given_stop": spec.given_stop}


def _get(connection: Connection, job: str) -> Job:
    row = connection.execute(ONE, {"job": job}).first()
    if row is None:
        raise NotFound(f"there is no job {job}")
    return _view(row)


def _view(row: Row[Any]) -> Job:
    fields = {**row._mapping, **dict.fromkeys(POINTS), **row.summary}
    for name in POINTS:
        if fields[name]:
            fields[name]["outputs"] = fields[f"{name}_outputs"]
    if row.status not in ACTIVE:
        fields["waiting"] = None
    return Job.model_validate(fields)


def _submitted_before(connection: Connection, key: str | None, digest: str | None) -> Job:
    row = connection.execute(VIEW.where(jobs.c.idempotency_key == key)).one()
    if row.request_digest != digest:
        raise Conflict(f"the Idempotency-Key was used for job {row.id}, with another body")
    return _view(row)


def _move(connection: Connection, job: str, name: Move, stop: dict[str, Any] | None = None) -> Job:
    if not connection.execute(move(job, name, stop)).rowcount:
        status, _ = state(connection, job)
        further = name == "resume" and status in MOVES["replay"].sources
        hint = "; give a new `stop`, such as max_evaluations, to take it further" if further else ""
        why = " already" if status == PAST[name] else f", so it cannot be {PAST[name]}{hint}"
        raise Conflict(f"the job is {status}{why}")
    return _get(connection, job)


def _further(
    tracks: list[Saved], before: JobSpec, spec: JobSpec, retry: bool, versions: Versions | None
) -> list[Saved]:
    """The checkpoint to go on from under `spec`. It is empty if the search is to be replayed."""
    changed = before.differences(spec)
    if changed - ADJUSTABLE or replayable(tracks, versions or spec.versions()):
        return []
    return [taken_further(saved, retry or "tolerances" in changed) for saved in tracks]


def _reload(connection: Connection, job: str, tracks: list[Saved], retry_failed: bool) -> None:
    """Have the job loaded anew. A replay derives all again from the journal, whose runs stay."""
    connection.execute(update(jobs).filter_by(id=job).values(revision=jobs.c.revision + 1))
    write_checkpoint(connection, job, tracks)
    journal = update(evaluations).filter_by(job=job)
    if not tracks:
        for table in tables.iterations, tables.improvements:
            connection.execute(delete(table).filter_by(job=job))
        connection.execute(journal.values(used=False))
    if retry_failed:
        failed = evaluations.c.status.in_(("failed", "timeout"))
        connection.execute(journal.where(failed).values(final=False))
