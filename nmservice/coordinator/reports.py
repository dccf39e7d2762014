"""A search in the user's terms: the summary and the iterations that are stored and shown."""

import math

import numpy as np

from nmservice.coordinator.journal import Journal
from nmservice.methods.base import Stop
from nmservice.search.problem import Problem, point
from nmservice.search.search import Search
from nmservice.search.track import Best, Iteration, Track
from nmservice.store.ledger import Fields

LARGEST_SIMPLEX = 51 * 50
"""A simplex of more numbers than this is left out of the history, which it would swamp."""


def summary(search: Search, journal: Journal, names: tuple[str, ...], seconds: float) -> Fields:
    def show(best: Best | None) -> Fields | None:
        if best is None:
            return None
        x, axes = point(best.key).tolist(), search.problem.axes
        named = zip(names, x, axes, strict=True)
        return {
            "x": x,
            "f": search.problem.f(best.value),
            "variables": {name: int(v) if axis.integer else v for name, v, axis in named},
            "number": journal.entries[best.key].number,
        }

    best, lowest = search.best, journal.lowest
    guess = lowest if lowest and (best is None or lowest.value < best.value) else None
    speedup = journal.used_seconds / seconds if seconds and journal.runs else None
    return {
        "progress": {**search.progress, "runs": journal.runs},
        "best": show(best),
        "best_guess": show(guess),
        "timing": {"seconds": seconds, "speedup": speedup},
        "starts": [_start(track) for track in search.tracks] if len(search.tracks) > 1 else None,
    }


def ending(stop: Stop, search: Search, journal: Journal) -> Fields:
    """Why the search ended, with the cause of its failures if they may be to blame."""
    message, failed = stop.message, search.progress["failed"]
    many = not stop.converged and 10 * failed > search.progress["evaluations"]
    if many and stop.reason != "error":
        message += f" {failed} of the evaluations failed."
    if (many or stop.reason == "error") and (cause := journal.cause()):
        message += f" Cause: {cause}"
    return stop._replace(message=message)._asdict()


def _start(track: Track) -> Fields:
    best, problem = track.best, track.problem
    return {
        "x0": problem.to_user(track.space.start).tolist(),
        "x": best and point(best.key).tolist(),
        "f": best and problem.f(best.value),
        "iterations": track.iterations,
        "evaluations": track.evaluations,
        "stop": track.stop and track.stop._asdict(),
    }


def iteration_row(iteration: Iteration, problem: Problem) -> Fields:
    state = iteration.state
    vertices = problem.to_user(state.vertices)
    with np.errstate(all="ignore"):
        size = float(np.hypot.reduce(np.abs(vertices - vertices[0]), axis=1).max())
    small = vertices.size <= LARGEST_SIMPLEX
    return {
        "start": iteration.start,
        "number": iteration.number,
        "step": state.step,
        "evaluations": iteration.evaluations,
        "f": problem.f(state.values[0]),
        "point": vertices[0].tobytes(),
        "simplex": vertices.tobytes() if small else None,
        "simplex_values": [problem.f(value) for value in state.values] if small else None,
        "size": size if math.isfinite(size) else None,
    }
