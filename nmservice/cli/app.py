"""The commands and their options. Each imports what it needs, so that `--help` is quick."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from nmservice import places

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def _about() -> None:
    """Minimize slow functions without derivatives."""


@app.command()
def serve(
    host: Annotated[str, typer.Option(envvar="NMSERVICE_HOST")] = "127.0.0.1",
    port: Annotated[int, typer.Option(envvar="NMSERVICE_PORT", min=0, max=65535)] = 8000,
    data_dir: Annotated[Path | None, typer.Option(envvar="NMSERVICE_DATA_DIR")] = None,
    workers: Annotated[int | None, typer.Option(envvar="NMSERVICE_WORKERS", min=1)] = None,
    ray_address: Annotated[str | None, typer.Option(envvar="NMSERVICE_RAY_ADDRESS")] = None,
    database: Annotated[str | None, typer.Option(envvar="NMSERVICE_DATABASE")] = None,
    cors_origin: Annotated[list[str] | None, typer.Option(envvar="NMSERVICE_CORS_ORIGIN")] = None,
) -> None:
    """Start the service."""
    from nmservice import logs, server
    from nmservice.store.errors import StoreError

    logs.log_to_stderr(as_json=not sys.stderr.isatty())
    data_dir = data_dir or places.default_data_dir()
    try:
        server.serve(data_dir, host, port, workers, ray_address, database, cors_origin or ())
    except (OSError, StoreError) as error:
        sys.exit(f"nmservice: {error}")


def main() -> None:
    app()
