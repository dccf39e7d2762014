"""A job's whole history as CSV or JSON Lines, at full precision."""

import csv
import io
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from nmservice.spec.views import Evaluation, Iteration, Page

Row = TypeVar("Row", Evaluation, Iteration)
COLUMNS = {
    Evaluation: (
        *("number", "status", "used", "f", "x", "seconds", "started", "attempt"),
        *("constraints", "outputs", "error"),
    ),
    Iteration: ("start", "number", "step", "evaluations", "f", "x", "size", "simplex", "values"),
}
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def every_page(fetch: Callable[[str | None], Page[Row]], cursor: str | None) -> Iterator[list[Row]]:
    while True:
        page = fetch(cursor)
        yield page.items
        if (cursor := page.next) is None:
            return


def json_lines(pages: Iterable[list[Row]]) -> Iterator[str]:
    for rows in pages:
        yield "".join(f"{row.model_dump_json()}\n" for row in rows)


def csv_lines(pages: Iterable[list[Row]], kind: type[Row], names: list[str]) -> Iterator[str]:
    """The variables stand in place of `x`, a column each."""
    columns = COLUMNS[kind]
    headings = [f"x:{name}" if name in columns and name != "x" else name for name in names]
    yield _csv([_spread(columns, {**dict(zip(columns, columns, strict=True)), "x": headings})])
    for rows in pages:
        yield _csv(_spread(columns, vars(row)) for row in rows)


def _spread(columns: Iterable[str], fields: dict[str, Any]) -> list[Any]:
    return [cell for name in columns for cell in (fields[name] if name == "x" else [fields[name]])]


def _csv(rows: Iterable[list[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) and value.lstrip(" ").startswith(FORMULA_STARTS):
        return f"'{value}"  # or a spreadsheet would run it
    return value
