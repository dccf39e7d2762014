"""A search that has ended, in the user's terms."""

import math

import numpy as np

from nmservice.local.record import Record
from nmservice.local.run import LocalSearch
from nmservice.methods.base import FAILED, Stop, Value
from nmservice.numerics.arrays import Vector
from nmservice.search.problem import Problem, point
from nmservice.search.track import Track

STATUS = {"max_evaluations": 1, "max_iterations": 2, "callback": 99}
OTHER_STATUS = 3
SCIPY_SAYS = {
    0: "Optimization terminated successfully.",
    1: "Maximum number of function evaluations has been exceeded.",
    2: "Maximum number of iterations has been exceeded.",
    99: "`callback` raised `StopIteration`.",
}


def shown(problem: Problem, value: Value) -> float:
    """A value as the user's function gave it: NaN if it failed, infinite if it is infeasible."""
    return (
        math.nan if value == FAILED else problem.sign * (math.inf if value.violation else value.f)
    )


def best_of(track: Track) -> tuple[Vector, float]:
    """The best point and its value. If none has a value, where the search stands, and NaN."""
    if track.best:
        return point(track.best.key).copy(), shown(track.problem, track.best.value)
    where = track.state.vertices[0] if track.state else track.space.start
    return np.array(track.problem.to_user(where)), math.nan


def _simplex(track: Track) -> tuple[Vector, Vector]:
    state = track.state
    if state is None:
        x, f = best_of(track)
        return np.array([x]), np.array([f])
    values = [shown(track.problem, value) for value in state.values]
    return np.array(track.problem.to_user(state.vertices)), np.array(values)


def _ending(track: Track, stop: Stop) -> Record:
    success = stop.converged or stop.reason == "target"
    status = 0 if success else STATUS.get(stop.reason, OTHER_STATUS)
    x, fun = best_of(track)
    return Record(
        message=stop.message,
        success=success,
        status=status,
        reason=stop.reason,
        fun=fun,
        x=x,
        nit=track.iterations,
        nfev=track.evaluations,
    )


def scipy_result(run: LocalSearch, stop: Stop, as_scipy: bool) -> Record:
    search = run.search
    result, progress = _ending(search.leader, stop), search.progress
    if as_scipy and result.status in SCIPY_SAYS and stop.reason != "target":
        caveat = f" {stop.message}" if stop.converged else ""
        result.message = SCIPY_SAYS[result.status] + caveat
    if run.failures and stop.reason != "error":
        result.message += f" The function failed at {len(run.failures)} of its points; see errors."
    result.update(
        nit=progress["iterations"],
        nfev=progress["evaluations"],
        runs=run.runs,
        final_simplex=_simplex(search.leader),
        errors=[{"x": point(key).tolist(), "error": text} for key, text in run.failures.items()],
    )
    if run.outputs:
        result.outputs = run.outputs
    if len(search.tracks) > 1:
        result.starts = [
            Record(_ending(track, track.stop or stop), x0=search.problem.to_user(track.space.start))
            for track in search.tracks
        ]
    return result
