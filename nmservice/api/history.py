"""Routes that read a job's evaluations and iterations."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse

from nmservice.api import exports
from nmservice.api.errors import responses
from nmservice.api.jobs import Limit
from nmservice.api.service import JobId, Service, Serving
from nmservice.spec.views import Evaluation, Iteration, Page, RunStatus

router = APIRouter(prefix="/jobs/{id}", tags=["history"], responses=responses(404))
Format = Annotated[
    Literal["json", "csv", "jsonl"], Query(description="`csv` and `jsonl` stream every row.")
]
MEDIA = {"csv": "text/csv", "jsonl": "application/x-ndjson"}
EXPORTS: dict[int | str, dict[str, Any]] = {200: {"content": {kind: {} for kind in MEDIA.values()}}}
EXPORT_ROWS = 500


@router.get("/evaluations", response_model=Page[Evaluation], responses=EXPORTS)
def list_evaluations(
    service: Serving,
    id: JobId,
    limit: Limit = 100,
    cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,9}$")] = None,
    status: RunStatus | None = None,
    format: Format = "json",
) -> Page[Evaluation] | Response:
    """The job's runs, in the order in which they ended. A run's number serves as a cursor."""

    def page(cursor: str | None, limit: int = EXPORT_ROWS) -> Page[Evaluation]:
        return service.store.history.evaluations(id, limit, int(cursor or 0), status)

    if format == "json":
        return page(cursor, limit)
    return _export(service, id, Evaluation, page, cursor, format)


@router.get("/iterations", response_model=Page[Iteration], responses=EXPORTS)
def list_iterations(
    service: Serving,
    id: JobId,
    limit: Limit = 100,
    cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,4}-[0-9]{1,9}$")] = None,
    format: Format = "json",
) -> Page[Iteration] | Response:
    """The job's iterations, by start and then by number. A cursor is `START-NUMBER`."""

    def page(cursor: str | None, limit: int = EXPORT_ROWS) -> Page[Iteration]:
        start, number = map(int, (cursor or "0-0").split("-"))
        return service.store.history.iterations(id, limit, (start, number))

    if format == "json":
        return page(cursor, limit)
    return _export(service, id, Iteration, page, cursor, format)


@router.get(
    "/best/folder", response_class=Response, responses={200: {"content": {"application/zip": {}}}}
)
def get_best_folder(service: Serving, id: JobId) -> Response:
    """The best run's folder, for a command objective with `keep_best`."""
    archive = service.store.history.best_folder(id)
    return Response(archive, media_type="application/zip", headers=_saved_as(f"{id}-best.zip"))


def _export(
    service: Service,
    id: str,
    kind: type[exports.Row],
    page: Callable[[str | None], Page[exports.Row]],
    cursor: str | None,
    format: str,
) -> Response:
    names = [variable["name"] for variable in service.store.jobs.get(id).spec["variables"]]
    pages = exports.every_page(page, cursor)
    lines = exports.csv_lines(pages, kind, names) if format == "csv" else exports.json_lines(pages)
    headers = _saved_as(f"{id}-{kind.__name__.lower()}s.{format}")
    return StreamingResponse(lines, media_type=MEDIA[format], headers=headers)


def _saved_as(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}
