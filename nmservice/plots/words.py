"""Numbers and a job's state as a page says them."""

import math
from typing import Any, NamedTuple

from nmservice.spec.views import Job

NONE = "\N{EN DASH}"


class Verdict(NamedTuple):
    tone: str
    """`good`, `busy`, `idle`, `doubt` or `bad`, which sets its colour."""
    label: str
    headline: str
    detail: str


def verdict(job: Job) -> Verdict:
    """Where the job stands, and whether its result can be trusted."""
    if job.stop is None:
        if job.status == "paused":
            return Verdict("idle", "paused", "Paused", "No new runs start until it is resumed.")
        tone = "busy" if job.status == "running" else "idle"
        return Verdict(tone, job.status, job.status.capitalize(), job.waiting or "")
    if job.status == "failed":
        return Verdict("bad", "failed", "Failed", job.stop.message)
    if job.status == "cancelled":
        return Verdict("idle", "cancelled", "Cancelled", "It was stopped before it converged.")
    if job.stop.converged:
        return Verdict("good", "converged", "Converged", job.stop.message)
    if job.stop.reason == "target":
        return Verdict("good", "target met", "Target met, not converged", job.stop.message)
    return Verdict("doubt", "not converged", "Finished without converging", job.stop.message)


def no_value(job: Job) -> str:
    """Why there is no best point."""
    return "No feasible point with a finite value" if job.progress.evaluations else "No value yet"


def number(value: Any, digits: int = 7) -> str:
    if value is None:
        return NONE
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def count(value: int) -> str:
    return f"{value:,}"


def times(ratio: float | None) -> str:
    return NONE if ratio is None else f"{ratio:.{1 if ratio >= 0.1 else 3}f}\N{MULTIPLICATION SIGN}"


def duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{seconds * 1000:.{0 if seconds >= 0.01 or not seconds else 1}f} ms"
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days} d {hours} h"
    return f"{hours} h {minutes} min" if hours else f"{minutes} min {rest} s"


def place(value: float, variable: dict[str, Any]) -> float | None:
    """How far a value lies from its lower bound to its upper, on the variable's own scale."""
    lower, upper = variable["lower"], variable["upper"]
    if lower is None or upper is None:
        return None
    if variable["scale"] == "log" and min(lower, value) > 0:
        lower, upper, value = map(math.log, (lower, upper, value))
    width = upper / 2 - lower / 2
    return min(max((value / 2 - lower / 2) / width, 0), 1) if width else None
