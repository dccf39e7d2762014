"""A job in words. All that comes from here is free of control characters."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from nmservice.spec.views import Job
from nmworker.outcomes import clean

WIDEST_CELL = 200
PHASES = {"checking": "checking the minimum", "confirming": "confirming the answer"}


def one_line(text: object) -> str:
    return " ".join(clean(str(text)).replace("\t", " ").splitlines())


def table(rows: Iterable[Sequence[object]], indent: str = "") -> list[str]:
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def line(row: list[str]) -> str:
        padded = (text + " " * (n - cell_len(text)) for text, n in zip(row, widths, strict=True))
        return f"{indent}{'  '.join(padded)}".rstrip()

    return list(map(line, cells))


def _cell(value: object) -> str:
    text = one_line(value)
    return text if len(text) <= WIDEST_CELL else f"{text[:WIDEST_CELL]}..."


def section(title: str, content: str | Mapping[str, Any]) -> list[str]:
    """A text or named values under a title, unless there is nothing to show."""
    if not content:
        return []
    if isinstance(content, str):
        return [one_line(title), *(f"  {line}".rstrip() for line in clean(content).splitlines())]
    return [one_line(title), *table(content.items(), "  ")]


def duration(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def headline(job: Job) -> str:
    name = f"{job.name} ({job.id})" if job.name and job.id else job.name or f"Job {job.id}"
    return f"{one_line(name)}: {job.status}"


def phase(job: Job) -> str | None:
    """What a running job does, once it is past searching."""
    return PHASES.get(job.progress.phase) if job.status == "running" else None


def best_value(job: Job) -> str:
    if job.best is None:
        return "none"
    if (error := job.best.standard_error) is None:
        return f"{job.best.f:.10g}"
    return f"{job.best.f:.6g} +/- {error:.2g}"


def figures(job: Job) -> list[tuple[str, str]]:
    """Labels and their texts, ending with the best value."""
    progress, timing = job.progress, job.timing
    budget = job.spec["stop"].get("max_evaluations")
    evaluations = f"{progress.evaluations:,}" + (f" of at most {budget:,}" if budget else "")
    failed = f", {progress.failed:,} failed" if progress.failed else ""
    reused = f", {progress.reused:,} reused" if progress.reused else ""
    restarts = f", {count(progress.restarts, 'restart')}" if progress.restarts else ""
    # Where runs are too quick to gain from workers, the figure measures only the overhead.
    speedup = f", speed-up {timing.speedup:.1f}" if (timing.speedup or 0) >= 1.05 else ""
    return [
        *([("Waiting", one_line(job.waiting))] if job.waiting else []),
        *([("Phase", phase(job) or "searching")] if job.status == "running" else []),
        ("Evaluations", f"{evaluations}{failed} ({count(progress.runs, 'run')}{reused})"),
        ("Iterations", f"{progress.iterations:,}{restarts}"),
        ("Time", duration(timing.seconds) + speedup),
        ("Best value", best_value(job)),
    ]


def progress_line(job: Job) -> str:
    progress = job.progress
    parts = [
        count(progress.evaluations, "evaluation"),
        f"{progress.failed:,} failed" if progress.failed else "",
        f"best {best_value(job)}" if job.best else "",
        phase(job),
        one_line(job.waiting or ""),
    ]
    return f"{duration(job.timing.seconds):>11}  {job.status:9} {', '.join(filter(None, parts))}"
