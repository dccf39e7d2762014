"""Finds the job of `nmservice run` in its data folder, or adds it."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from nmservice import places
from nmservice.cli import exits, jobfiles
from nmservice.coordinator.taking_up import Stored
from nmservice.display.words import count
from nmservice.spec.job import JobSpec
from nmservice.spec.views import ENDED, Job
from nmservice.store.errors import Conflict
from nmservice.store.store import Store

SUBMITTER = "nmservice run"
"""No token has a space in its name, so this marks the jobs of this command."""
ADJUSTABLE = "stop", "evaluation"
"""The parts of a job that can change while its stored values stay good."""


@contextmanager
def stored_job(
    file: Path, data_dir: Path, fresh: bool = False, retry_failed: bool = False
) -> Iterator[tuple[Store, Job]]:
    """The file's job in an open store: new, or as an earlier run left it and ready to go on."""
    body, spec = jobfiles.load(file)
    if spec.objective.type == "external":
        exits.fail(f"{file}: an external objective needs a server; use `nmservice submit`")
    data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        store = Store(data_dir / places.DATABASE)
    except Conflict as error:
        exits.fail(f"{error}; wait for it, or give another --data-dir")
    with store:
        _pause_unfinished(store)
        key = _identity(body)
        add = partial(store.jobs.add, spec, SUBMITTER, f"run-{key}", key)
        had_jobs, job = bool(store.jobs.counts()), add()
        if fresh:
            if job.status not in ENDED:
                store.jobs.cancel(job.id)
            store.jobs.delete(job.id)
            job = add()
        elif had_jobs and job.status == "queued":
            exits.note(
                "this job and its files match no stored job, so it starts from the beginning"
            )
        yield store, _take_up(store, job, spec, retry_failed)


def own_folder(file: Path) -> Path:
    """Each job file has a folder of its own, so that several can run at once."""
    place = hashlib.sha256(bytes(file.resolve())).hexdigest()[:12]
    return places.default_data_dir() / "runs" / f"{file.stem[:40]}-{place}"


def _identity(body: dict[str, Any]) -> str:
    """From the job as written, not as completed, since a new release may have new defaults."""
    fixed = {key: value for key, value in body.items() if key not in ADJUSTABLE}
    return hashlib.sha256(json.dumps(fixed, sort_keys=True).encode()).hexdigest()


def _pause_unfinished(store: Store) -> None:
    """A job that was cut short waits until its own file is run again."""
    for status in "queued", "running":
        for job in store.jobs.page(1000, status=status).items:
            if job.submitted_by == SUBMITTER:
                store.jobs.pause(job.id)


def _take_up(store: Store, job: Job, spec: JobSpec, retry_failed: bool) -> Job:
    if job.status == "queued":  # it is new
        return job
    # The rest is as the job was completed then, since a new release may have new defaults.
    stored = Stored(store, job, store.jobs.spec(job.id).adjusted(spec))
    if stored.settled and not (retry_failed and job.progress.failed):
        exits.note("this is the stored result of an earlier run; --fresh runs the job anew")
        return job
    how = " under the new settings" if stored.changed else ""
    exits.note(f"going on{how}, with {count(job.progress.runs, 'stored run')}")
    return stored.go_on(retry_failed)
