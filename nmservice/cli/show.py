"""What the commands print. It is plain text, with no control character from a job left in it."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

from pydantic_core import to_jsonable_python
from rich.cells import cell_len

from nmservice.display import words
from nmservice.spec.views import Evaluation, Job, RunStatus
from nmworker.outcomes import clean

WIDEST_CELL = 200
VERDICTS = {"target": "Stopped", "cancelled": "Stopped", "error": "Failed"}
"""For the ends at which nobody expects convergence."""


def as_json(data: Any) -> None:
    """One line of strict JSON, in ASCII."""
    print(json.dumps(to_jsonable_python(data, inf_nan_mode="null"), allow_nan=False))


def table(rows: Iterable[Sequence[object]], indent: str = "") -> None:
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (text + " " * (n - cell_len(text)) for text, n in zip(row, widths, strict=True))
        print(f"{indent}{'  '.join(padded)}".rstrip())


def _cell(value: object) -> str:
    text = words.one_line(value)
    return text if len(text) <= WIDEST_CELL else f"{text[:WIDEST_CELL]}..."


def section(title: str, content: str | Mapping[str, Any]) -> None:
    """A text or named values under a title, unless there is nothing to show."""
    if content:
        print(f"\n{words.one_line(title)}")
    if isinstance(content, str):
        for line in clean(content).splitlines():
            print(f"  {line}".rstrip())
    else:
        table(content.items(), "  ")


def job(job: Job, only_json: bool, runs_with: Callable[[RunStatus], Iterable[Evaluation]]) -> None:
    """All about a job. `runs_with` gives its runs that have a status."""
    if only_json:
        as_json(job)
        return
    print(words.headline(job))
    if stop := job.stop:
        verdict = "Converged" if stop.converged else VERDICTS.get(stop.reason, "Not converged")
        print(f"{verdict} ({words.one_line(stop.reason)}). {clean(stop.message)}")
    print()
    table([*words.figures(job), *_better_guess(job)])
    if job.best:
        variables = zip(job.spec["variables"], job.best.variables.values(), strict=True)
        print("\nBest point")
        table([(each["name"], value, _bound(each, value)) for each, value in variables], "  ")
        section("Outputs", job.best.outputs)
    if job.progress.failed and job.status != "failed":  # a failed job's message quotes the cause
        failures = chain(runs_with("failed"), runs_with("timeout"))
        if run := next(failures, None):
            section(f"A failure (run {run.number})", (run.error or "").partition("\n")[0])


def _better_guess(job: Job) -> list[tuple[str, str]]:
    if not job.best_guess:
        return []
    value = f"{job.best_guess.f:.10g}"
    same = job.best and value == f"{job.best.f:.10g}"
    return [] if same else [("Best guess", f"{value} (run {job.best_guess.number}, unused)")]


def _bound(variable: Mapping[str, Any], value: float) -> str:
    sides = [side for side in ("lower", "upper") if variable[side] == value]
    return "fixed" if len(sides) == 2 else f"at its {sides[0]} bound" if sides else ""


def jobs(jobs: Sequence[Job]) -> None:
    rows = [
        (
            job.id,
            job.status,
            job.stop.reason if job.stop else "-",
            f"{job.progress.evaluations:,}",
            f"{job.best.f:.6g}" if job.best else "-",
            f"{job.created_at.astimezone():%Y-%m-%d %H:%M}",
            job.name or "",
        )
        for job in jobs
    ]
    table([("ID", "STATUS", "REASON", "EVALUATIONS", "BEST", "SUBMITTED", "NAME"), *rows])
