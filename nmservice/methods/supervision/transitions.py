"""Every decision of the supervisor, as one pure function of its state and of what has happened.

| After | Event | Then |
|---|---|---|
| a move | `Claimed` | check, probe the axes, restart or stop |
| probing the axes | `Probed` | restart or stop |
| the check | `Checked` | check again, move on, restart, follow a trough, test for a pole or stop |
| following a trough | `Followed` | restart, or test for a pole |
| testing for a pole | `PoleTested` | stop |
"""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from nmservice.methods.base import Stop, Value
from nmservice.methods.simplex.vertices import replace_worst
from nmservice.methods.supervision.check.verdict import Checked, Verdict
from nmservice.methods.supervision.restart import RestartOptions, Return, came_back
from nmservice.methods.supervision.state import Action, Supervised, moving
from nmservice.methods.supervision.tolerance import Tolerance
from nmservice.methods.supervision.tuning import RESTARTS
from nmservice.numerics.arrays import Vector

SMALL = Stop("tolerance", True, "The simplex is within the tolerances.")
SLOW = Stop("slow", True, "")
"""Never a search's end: a long search is checked now and then, in case it has stalled."""
FLAT = Stop("flat", False, "The objective is level near the best point, so it may be no minimum.")
BLIND = Stop("exhausted", False, "The best point's neighbours failed, so it may be no minimum.")
ADRIFT = Stop("diverged", False, "The best point has run far off, and restarts do not agree on it.")
POLE = Stop("diverged", False, "The objective falls without limit towards the best point.")
ELSEWHERE = Stop(
    "max_restarts", False, "Restarts near the best point end elsewhere, so it may be no minimum."
)


class Policy(NamedTuple):
    """What the job's options say."""

    restart: RestartOptions
    tolerance: Tolerance
    nelder_mead: bool = False
    """Whether the method's simplex can take in a point that the check has found."""
    copy_of: str | None = None
    """The implementation whose stop test replaces ours."""


class Claimed(NamedTuple):
    """A tolerance, a rule or the method itself has ended the stage."""

    stop: Stop
    final: bool = False
    """Whether it comes from a method that answers for itself where nothing checks it."""


class Probed(NamedTuple):
    found_lower: bool


class Followed(NamedTuple):
    x: Vector
    value: Value


class PoleTested(NamedTuple):
    is_pole: bool


Event: TypeAlias = Claimed | Probed | Checked | Followed | PoleTested


def transition(state: Supervised, event: Event, policy: Policy) -> Supervised:
    """The state after `event`. Its `then` says what to do next."""
    match event:
        case Claimed():
            return _after_claim(replace(state, claim=event.stop), event, policy)
        case Probed(found_lower=True):
            return _restart(state, Action.RESTART, policy)
        case Probed():
            assert state.claim
            return _end(
                state, state.claim, True, "Only O'Neill's probes along the axes checked it."
            )
        case Checked():
            return _after_check(_with_best(state, event.x, event.value), event.verdict, policy)
        case Followed():
            return _after_trough(state, event, policy)
        case PoleTested(is_pole=True):
            return _end(state, POLE)
        case PoleTested():
            last = _came_back(state, policy).value
            note = f"Probes and {state.stage.fruitless + 1} restarts found nothing lower"
            return _end(state, _claim(state), True, f"{note}, and the last {last}.")


def _after_claim(state: Supervised, event: Claimed, policy: Policy) -> Supervised:
    claim, restart = event.stop, policy.restart
    if restart.test == "kelley" and claim.reason == "kelley":
        return _restart(state, Action.RESTART, policy)
    if not claim.converged:
        return _end(state, claim)
    if restart.test == "none" and policy.copy_of:
        note = f"Converged only in {policy.copy_of}'s sense: the minimum was not checked."
        return _end(state, claim, True, note)
    if restart.test == "none" and event.final:
        return _end(state, claim)
    if restart.test == "none":
        return _end(state, claim, False, "The minimum was not checked, since restart is none.")
    if restart.test == "always" and state.restarts < restart.max:
        return _restart(state, Action.RESTART, policy)
    return replace(state, then=Action.CHECK if restart.full else Action.PROBE_AXES)


def _after_check(state: Supervised, verdict: Verdict, policy: Policy) -> Supervised:
    if verdict == Verdict.CLOSER and state.age < RESTARTS.most_checks:
        return state
    if verdict == Verdict.MINIMUM:
        local = " Integers were only moved a little." * bool(state.space.integer.any())
        return _end(state, _claim(state), True, f"Probes all round it confirm a minimum.{local}")
    if state.claim == SLOW:
        return _move_on(state, policy)
    if verdict == Verdict.BLIND:
        return _end(state, BLIND)
    claim, claimed = _claim(state), (state.inner.vertices[0], state.inner.values[0])
    if claim.reason != "tolerance" and not _gained(state, claimed, policy):
        return _end(state, claim, False, "Probes could not confirm a minimum there.")
    return _after_stage(state, verdict, policy)


def _move_on(state: Supervised, policy: Policy) -> Supervised:
    """Go on after an early check, with the simplex that the search has shaped if possible."""
    inner = state.inner
    if state.values[0] < inner.values[0]:
        if not (policy.nelder_mead or state.stage.by_check):
            return _restart(state, Action.RESTART_TURNED, policy)
        inner = replace_worst(inner, state.vertices[0], state.values[0], "check")
    return moving(inner, state.stage, "check", state.restarts, (0,) * len(state.streaks))


def _after_stage(state: Supervised, verdict: Verdict, policy: Policy) -> Supervised:
    """No model holds, so restarts must decide."""
    stage = state.stage
    in_vain = stage.tight and not _gained(state, (stage.space.start, stage.values[0]), policy)
    fruitless = stage.fruitless + 1 if in_vain else 0
    if verdict == Verdict.FLAT and in_vain:
        return _end(state, FLAT)
    if in_vain and stage.displaced:
        match _came_back(state, policy):
            case Return.ADRIFT:
                return _end(state, ADRIFT)
            case Return.AS_LOW:
                return replace(state, then=Action.FOLLOW_TROUGH)
            case Return.SAME:
                return replace(state, then=Action.TEST_POLE)
    needed = 1 + len(state.space.start) // 8
    if fruitless >= needed + RESTARTS.most_displaced:
        return _end(state, ELSEWHERE)
    tight = in_vain or verdict not in (Verdict.CLOSER, Verdict.FAR)
    stage = replace(stage, fruitless=fruitless, tight=tight, displaced=fruitless >= needed)
    return _restart(replace(state, stage=stage), Action.RESTART_TURNED, policy)


def _after_trough(state: Supervised, found: Followed, policy: Policy) -> Supervised:
    stage = state.stage
    if not policy.tolerance.gained(stage.scale, (stage.vertices[0], stage.values[0]), found):
        return replace(state, then=Action.TEST_POLE)
    stage = replace(stage, fruitless=0, tight=False, displaced=False)
    state = replace(_with_best(state, *found), stage=stage)
    return _restart(state, Action.RESTART_TURNED, policy)


def _restart(state: Supervised, how: Action, policy: Policy) -> Supervised:
    if state.restarts < policy.restart.max:
        return replace(state, then=how)
    message = f"No minimum was confirmed within {policy.restart.max} restarts."
    return _end(state, Stop("max_restarts", False, message))


def _end(state: Supervised, stop: Stop, converged: bool = False, note: str = "") -> Supervised:
    if note:
        stop = Stop(stop.reason, converged, f"{stop.message} {note}")
    return replace(state, claim=stop, then=Action.STOP)


def _claim(state: Supervised) -> Stop:
    """The claim as the user is told of it."""
    assert state.claim
    if state.claim == SLOW or state.claim.reason == "exhausted":
        return SMALL._replace(message="The best point is within the tolerances.")
    return state.claim


def _gained(state: Supervised, since: tuple[Vector, Value], policy: Policy) -> bool:
    return policy.tolerance.gained(state.stage.scale, since, (state.vertices[0], state.values[0]))


def _came_back(state: Supervised, policy: Policy) -> Return:
    return came_back(state.inner, state.stage, state.stage.scale, policy.tolerance)


def _with_best(state: Supervised, x: Vector, value: Value) -> Supervised:
    vertices, values = np.vstack([x, state.vertices[1:]]), [value, *state.values[1:]]
    age = state.age + 1 if state.step == "check" else 0
    return replace(state, vertices=vertices, values=values, step="check", age=age)
