"""This module says what the runs after a fit have shown: linearity, profiles and predictions."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from nmservice.search.search import Search
from nmservice.spec.views import Fit, Job
from nmservice.summary import format
from nmservice.summary.parts import Note, Section
from nmservice.uncertainty.error_bars import error_bars_of
from nmservice.uncertainty.linearity import LINEARITY


def nonlinear(search: Search, names: Sequence[str]) -> Iterator[Note]:
    """Give the finding on the variables whose linear intervals have failed their test."""
    found = error_bars_of(search)
    if doubted := [names[at] for at in found.nonlinear] if found else []:
        subject = "intervals of {} do" if len(doubted) > 1 else "interval of {} does"
        message = (
            f"The 95% {subject.format(format.listed(doubted))} not hold, since the model is not "
            "linear and smooth that far from the answer, or a bound or a failing run is in the "
            "way. Set `intervals: profile`, which keeps the stored runs."
        )
        yield "nonlinear", doubted, message


def task_of(search: Search) -> str | None:
    """Give the job's `progress.task`."""
    found = error_bars_of(search)
    return found.task if found and search.stop is None else None


def with_error_bars(fit: dict[str, Any], search: Search, names: Sequence[str]) -> dict[str, Any]:
    """Add to the job's `fit` its predictions and profiles, and the profiles' intervals."""
    if (found := error_bars_of(search)) is None:
        return fit
    profiles = {
        names[at]: each._asdict() | {"lower": _limit(each.lower), "upper": _limit(each.upper)}
        for at, each in found.profiles.items()
    }
    limits = {name: [each["lower"], each["upper"]] for name, each in profiles.items()}
    closed = {name: None if None in pair else pair for name, pair in limits.items()}
    return fit | {
        "intervals": fit["intervals"] | (closed if found.profiled else {}),
        "interval_method": "profile" if found.profiled else "linear",
        "profiles": profiles,
        "predictions": {name: each._asdict() for name, each in found.predictions.items()},
        "bands": found.bands,
        "scenario_bands": found.scenario_bands,
    }


def _limit(limit: float) -> float | None:
    return limit if math.isfinite(limit) else None


def interval_of(fit: Fit, name: str) -> str:
    """Write a variable's interval. An open side is called so."""
    profile = fit.profiles.get(name) if fit.interval_method == "profile" else None
    if profile is None or fit.intervals.get(name):
        return format.interval(fit.intervals.get(name))
    if profile.lower is not None:
        return f"{format.number(profile.lower, 4)} to open"
    return "open" if profile.upper is None else f"open to {format.number(profile.upper, 4)}"


def note_on_intervals(fit: Fit) -> str:
    if fit.interval_method != "profile":
        return ""
    note = "The intervals are from the profiles, and the standard errors from the slopes."
    if any(None in (each.lower, each.upper) for each in fit.profiles.values()):
        note += " On an open side, no limit was reached within the bounds."
    return note


def predictions_section(job: Job) -> Section | None:
    """List each output that is a number with its error, or with the reason why it has none."""
    if job.fit is None:
        return None
    rows = []
    for name, each in job.fit.predictions.items():
        error = each.standard_error
        value = format.rounded_to_error(each.value, error)
        shown = format.MISSING if error is None else format.rounded_to_error(error, error)
        rows.append((name, value, shown, each.reason or format.interval(each.interval)))
    doubtful = any(each.kind == "nonlinear" for each in job.findings)
    doubtful |= job.fit.interval_method == "profile" and not _profiles_look_linear(job)
    note = "These errors take the model to be linear, so they may not hold." if doubtful else ""
    return Section("Predictions", rows, ("Value", "Standard error", "95% interval"), note)


def _profiles_look_linear(job: Job) -> bool:
    """Test whether each profile's limits are about two standard errors from the answer."""
    assert job.fit and job.best
    for name, profile in job.fit.profiles.items():
        error, value = job.fit.standard_errors[name], job.best.variables[name]
        if profile.lower is None or profile.upper is None or error is None:
            return False
        arms = value - profile.lower, profile.upper - value
        if not all(LINEARITY.lowest * arm <= 2 * error <= LINEARITY.highest * arm for arm in arms):
            return False
    return True
