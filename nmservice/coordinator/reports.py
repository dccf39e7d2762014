"""A search in the user's terms: the summary and the iterations that are stored and shown."""

import math

import numpy as np

from nmservice.coordinator.journal import Journal
from nmservice.methods.base import Stop
from nmservice.search.answer import Best
from nmservice.search.findings import Remarks, findings
from nmservice.search.fit import Fit
from nmservice.search.problem import Problem, point, replicate_of
from nmservice.search.search import Search
from nmservice.search.track import Iteration, Track
from nmservice.spec.job import JobSpec
from nmservice.store.ledger import Fields

LARGEST_SIMPLEX = 51 * 50
"""A simplex of more numbers than this is left out of the history, which it would swamp."""
NEW_FILES = (
    "The replaced files give other values, so the runs from before are kept only as history. "
    "The search began anew from their best point."
)


def standing(spec: JobSpec, search: Search, remarks: Remarks, points: int | None) -> Fields:
    """The parts of the job object that need no journal. `points` counts a fit's residuals."""
    fit = None
    if points and search.best:
        fit = Fit(search.leader, points, spec.objective.sigma_given).view(spec.names)
    return {
        "progress": {**search.progress, "phase": search.phase.value},
        "best": _shown(search.best, search.problem, spec.names),
        "fit": fit,
        "findings": findings(search, spec.names, remarks),
        "starts": [_start(track) for track in search.tracks] if len(search.tracks) > 1 else None,
    }


def summary(spec: JobSpec, search: Search, journal: Journal, seconds: float) -> Fields:
    fields = standing(spec, search, journal.remarks, journal.scorer.points)
    best, guess = search.best, journal.lowest
    if guess and (journal.entries[guess.key].used or (best and best.value <= guess.value)):
        guess = None
    fields["best_guess"] = _shown(guess, search.problem, spec.names)
    for name, shown in ("best", best), ("best_guess", guess):
        if shown:
            fields[name]["number"] = journal.entries[shown.key].number
    fields["progress"] |= {"runs": journal.runs, "reused": journal.reused}
    if journal.retired:
        fields["findings"].append({"kind": "new_files", "variables": [], "message": NEW_FILES})
    speedup = journal.used_seconds / seconds if seconds and journal.runs else None
    return fields | {"timing": {"seconds": seconds, "speedup": speedup}}


def _shown(best: Best | None, problem: Problem, names: tuple[str, ...]) -> Fields | None:
    if best is None:
        return None
    x = point(best.key).tolist()
    named = zip(names, x, problem.axes, strict=True)
    return {
        "x": x,
        "f": problem.f(best.value),
        "variables": {name: int(v) if axis.integer else v for name, v, axis in named},
        "standard_error": best.error,
        "replicate": replicate_of(best.key),
    }


def ending(stop: Stop, search: Search, journal: Journal) -> Fields:
    """Why the search ended, with the cause of its failures if they may be to blame."""
    message, failed = stop.message, search.progress["failed"]
    many = not stop.converged and 10 * failed > search.progress["evaluations"]
    if many and stop.reason != "error":
        message += f" {failed} of the evaluations failed."
    if (many or stop.reason == "error") and (cause := journal.cause()):
        message += f" Cause: {cause}"
    if journal.retired:
        message += f" {NEW_FILES}"
    return stop._replace(message=message)._asdict()


def _start(track: Track) -> Fields:
    best, problem = track.best, track.problem
    return {
        "x0": problem.to_user(track.space.start).tolist(),
        "x": best and point(best.key).tolist(),
        "f": best and problem.f(best.value),
        "replicate": best and replicate_of(best.key),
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
