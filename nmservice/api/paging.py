"""Reads pages of rows in small parts, so that large rows make neither a large answer nor a large
server."""

from collections.abc import Iterator
from typing import Protocol, TypeVar

from pydantic import BaseModel

from nmservice.spec.views import Page

Row = TypeVar("Row", bound=BaseModel)
PAGE_CHARACTERS = 2_000_000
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


def every_row(fetch: Fetch[Row], cursor: str | None = None) -> Iterator[list[Row]]:
    """All the rows after the cursor, a part at a time."""
    while True:
        part = fetch(cursor, MOST_ROWS)
        yield part.items
        if (cursor := part.next) is None:
            return
