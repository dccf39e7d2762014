"""`nmservice run`: a store, a coordinator and a Ray for one job, with no HTTP between them."""

import hashlib
import json
import signal
from collections.abc import Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from nmservice import places
from nmservice.api import exports
from nmservice.cli import exits, jobfiles
from nmservice.client.handle import format_of
from nmservice.coordinator.coordinator import Coordinator
from nmservice.coordinator.taking_up import Stored
from nmservice.display.progress import show_progress
from nmservice.display.words import count
from nmservice.pools.base import Pool
from nmservice.pools.factory import open_pool
from nmservice.spec.job import JobSpec
from nmservice.spec.views import ENDED, Evaluation, Job
from nmservice.store.errors import Conflict
from nmservice.store.store import Store

SUBMITTER = "nmservice run"
"""No token has a space in its name, so this marks the jobs of this command."""
ADJUSTABLE = "stop", "evaluation"
"""The parts of a job that can change while its stored values stay good."""
POLL_SECONDS = 0.1
MOST_RAY_FAILURES = 3


@contextmanager
def stored_job(file: Path, data_dir: Path | None, fresh: bool) -> Iterator[tuple[Store, Job]]:
    """The file's job in an open store: new, or as an earlier run left it and ready to go on."""
    body, spec = jobfiles.load(file)
    if spec.objective.type == "external":
        exits.fail(f"{file}: an external objective needs a server; use `nmservice submit`")
    data_dir = data_dir or _own_folder(file)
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
        yield store, _take_up(store, job, spec)


def _own_folder(file: Path) -> Path:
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


def _take_up(store: Store, job: Job, spec: JobSpec) -> Job:
    if job.status == "queued":  # it is new
        return job
    # The rest is as the job was completed then, since a new release may have new defaults.
    stored = Stored(store, job, store.jobs.spec(job.id).adjusted(spec))
    if stored.settled:
        exits.note("this is the stored result of an earlier run; --fresh runs the job anew")
        return job
    how = " under the new settings" if stored.changed else ""
    exits.note(f"going on{how}, with {count(job.progress.runs, 'stored run')}")
    return stored.go_on()


def finish(store: Store, job: Job, workers: int | None, screen: TextIO) -> Job:
    """Run the job to its end. A signal ends the command, once all is stored and stopped."""
    if job.status in ENDED:
        return job
    with ExitStack() as stack:
        signals = stack.enter_context(_held_signals())
        pool = stack.enter_context(open_pool(workers))
        loop = stack.enter_context(Coordinator(store, pool).in_background())
        show, shown = stack.enter_context(show_progress(screen)), None
        needs = store.jobs.spec(job.id).evaluation.needs
        while job.status not in ENDED and not signals and not loop.done():
            futures.wait([loop], POLL_SECONDS)
            if (job := store.jobs.get(job.id)).version != shown:
                show(job)
                shown = job.version
            _require_slots(pool, needs)
    if job.status not in ENDED:
        runs = count(store.jobs.get(job.id).progress.runs, "run")
        message = f"stopped, with {runs} stored; give the same command again to go on"
        exits.fail(message, exits.SIGNALLED + signals[0])
    return job


def _require_slots(pool: Pool, needs: dict[str, float]) -> None:
    """A server would wait for a node to join, but none ever joins this Ray."""
    if len(failures := pool.failures) >= MOST_RAY_FAILURES:
        exits.fail(f"Ray does not start: {failures[-1].splitlines()[-1]}", exits.UNAVAILABLE)
    for node in pool.nodes:
        for name, amount in needs.items():
            if (have := node.get(name, 0)) < amount:
                cure = "raise --workers" if name == "CPU" else "submit it to a cluster"
                exits.fail(f"a run needs {name}: {amount:g}, but there is {have:g} here; {cure}")


@contextmanager
def _held_signals() -> Iterator[list[int]]:
    """Collects Ctrl-C and SIGTERM, so that no clean-up is cut short."""
    caught: list[int] = []
    before = {
        number: signal.signal(number, lambda number, _: caught.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def write_files(store: Store, job: Job, export: Path | None, plot: Path | None) -> None:
    if export:
        pages = exports.every_page(
            lambda cursor: store.history.evaluations(job.id, 500, int(cursor or 0)), None
        )
        names = [variable["name"] for variable in job.spec["variables"]]
        csv = format_of(export) == "csv"
        with export.open("w", encoding="utf-8", newline="") as file:
            file.writelines(
                exports.csv_lines(pages, Evaluation, names) if csv else exports.json_lines(pages)
            )
    if plot:
        from nmservice import plots

        plot.write_text(plots.report(store.samples.get(job.id)), encoding="utf-8")
