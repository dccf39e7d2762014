"""Keeps answers small, and the server too, however large a job or its rows are."""

from collections.abc import Iterator
from typing import Any, Protocol, TypeVar

from pydantic import BaseModel

from nmservice.spec.views import Job, Page

Row = TypeVar("Row", bound=BaseModel)
PAGE_CHARACTERS = 2_000_000
MOST_NUMBERS = 10_000
FIRST_ROWS, MOST_ROWS = 4, 100
"""In one part."""


class Fetch(Protocol[Row]):
    def __call__(self, cursor: str | None, limit: int, /) -> Page[Row]: ...


def small_page(fetch: Fetch[Row], cursor: str | None, limit: int) -> Page[Row]:
    """Up to `limit` rows. The page ends early once it holds `PAGE_CHARACTERS` of JSON."""
    items: list[Row] = []
    size, rows = 0, FIRST_ROWS
    while True:
        part = fetch(cursor, min(rows, limit - len(items)))
        items += part.items
        size += sum(len(item.model_dump_json()) for item in part.items)
        if (cursor := part.next) is None or len(items) == limit or size >= PAGE_CHARACTERS:
            return part.model_copy(update={"items": items})
        rows = min(1 + (PAGE_CHARACTERS - size) * len(items) // size, 4 * rows, MOST_ROWS)


def abridged(job: Job) -> Job:
    """A job for a list or an event, without the parts that grow as a square."""
    variables, changes = len(job.spec["variables"]), dict[str, Any]()
    if job.starts and 2 * len(job.starts) * variables > MOST_NUMBERS:
        changes["starts"] = None
    if job.fit and variables**2 > MOST_NUMBERS:
        changes["fit"] = job.fit.model_copy(update={"correlations": None})
    return job.model_copy(update=changes) if changes else job


def every_row(fetch: Fetch[Row], cursor: str | None = None) -> Iterator[list[Row]]:
    """All the rows after the cursor, a part at a time."""
    while True:
        part = fetch(cursor, MOST_ROWS)
        yield part.items
        if (cursor := part.next) is None:
            return
