"""A job's figures, by name."""

from collections.abc import Callable, Sequence
from typing import Any, get_args

from nmservice.plots import iterations, progress, simplex
from nmservice.plots.progress import Against, Scale
from nmservice.plots.style import Figure
from nmservice.spec.samples import Samples

NAMES = "value", "time", "slots", "variables", "simplex", "size", "steps"


def figure(
    samples: Samples,
    name: str = "value",
    *,
    scale: Scale = "auto",
    pair: Sequence[str] | None = None,
) -> Figure:
    """`scale` is for the value's axis, and `pair` names the variables of the simplex's plane."""
    _check("name", name, NAMES)
    _check("scale", scale, get_args(Scale))
    drawers: dict[str, Callable[[], Figure]] = {
        "value": lambda: progress.best_by_evaluations(samples, scale),
        "time": lambda: progress.best_by_time(samples, scale),
        "slots": lambda: progress.slots(samples),
        "variables": lambda: iterations.variables(samples),
        "simplex": lambda: simplex.moving(samples, pair),
        "size": lambda: iterations.size(samples),
        "steps": lambda: iterations.steps(samples),
    }
    return drawers[name]()


def compare(
    jobs: Sequence[Samples], against: Against = "evaluations", scale: Scale = "auto"
) -> Figure:
    """The best values of several jobs, on one plot."""
    _check("against", against, get_args(Against))
    _check("scale", scale, get_args(Scale))
    return progress.compare(jobs, against, scale)


def _check(argument: str, given: Any, known: Sequence[str]) -> None:
    if given not in known:
        raise ValueError(f"{argument}: {given!r} is not one of {', '.join(known)}")
