"""The commands that work on this machine alone."""

import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from nmservice import places
from nmservice.cli import exits
from nmservice.cli.options import Database, DataDir, JobFile, Json, Workers

app = Typer()


@app.command()
def check(file: JobFile, as_json: Json = False) -> int:
    """Validate a job and run its start point once."""
    from nmservice.cli import checking

    return checking.check(file, as_json)


@app.command()
def run(
    file: JobFile,
    workers: Workers = None,
    data_dir: Annotated[
        Path | None,
        Option(
            envvar="NMSERVICE_DATA_DIR",
            file_okay=False,
            metavar="FOLDER",
            help="Where the job is kept; by default under ~/.local/share/nmservice/runs.",
        ),
    ] = None,
    fresh: Annotated[
        bool, Option("--fresh", help="Delete this job's stored runs, and begin again.")
    ] = False,
    export: Annotated[
        Path | None,
        Option(metavar="FILE", dir_okay=False, help="Write the evaluations, as .csv or .jsonl."),
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", dir_okay=False, help="Write an HTML report.")
    ] = None,
    as_json: Json = False,
) -> int:
    """Run one job, with no server to set up.

    Run it again after a stop or a kill, and it goes on. Change only `stop` or `evaluation` in the
    file, and it goes further with the values that it has. Any other change makes a new job.
    """
    from nmservice.cli import jobfiles, running, show

    for path in filter(None, [export, plot]):  # now, and not after hours of work
        if not path.absolute().parent.is_dir():
            exits.fail(f"cannot write {path}: there is no folder {path.parent}")
    with running.stored_job(file, data_dir, fresh) as (store, job):
        job = running.finish(store, job, workers, sys.stderr if as_json else sys.stdout)
        show.job(job, as_json, lambda status: store.history.evaluations(job.id, 1, 0, status).items)
        running.write_files(store, job, export, plot)
    if job.status == "failed":
        jobfiles.point_out_unsent(file, job.spec)
    return exits.BY_STATUS[job.status]


@app.command()
def serve(
    host: Annotated[
        str,
        Option(
            envvar="NMSERVICE_HOST",
            metavar="ADDRESS",
            help="Where to listen. 0.0.0.0 lets other machines in.",
        ),
    ] = "127.0.0.1",
    port: Annotated[
        int, Option(envvar="NMSERVICE_PORT", min=0, max=65535, metavar="N", help="0 picks one.")
    ] = 8000,
    data_dir: DataDir = None,
    workers: Workers = None,
    ray_address: Annotated[
        str | None,
        Option(
            envvar="NMSERVICE_RAY_ADDRESS",
            metavar="HOST:PORT",
            help="Join this Ray cluster, and start no workers here.",
        ),
    ] = None,
    database: Database = None,
    cors_origin: Annotated[
        list[str] | None,
        Option(
            envvar="NMSERVICE_CORS_ORIGIN",
            metavar="URL",
            help="A site whose pages may call the API. May be repeated.",
        ),
    ] = None,
) -> None:
    """Start the service, with its API and its dashboard.

    NMSERVICE_TOKEN gives it a write token. Without that it makes one, and prints a sign-in link.
    """
    from nmservice import logs, server
    from nmservice.store.errors import StoreError

    logs.log_to_stderr(as_json=not sys.stderr.isatty())
    data_dir = data_dir or places.default_data_dir()
    try:
        server.serve(data_dir, host, port, workers, ray_address, database, cors_origin or ())
    except (OSError, StoreError) as error:
        exits.fail(error, exits.FAILED)


@app.command()
def schema() -> None:
    """Print the JSON Schema of job files, for editors."""
    from nmservice.cli.jobfiles import json_schema

    print(json.dumps(json_schema(), indent=2))
