"""Every decision of the supervisor, as one pure function of its state and of what has happened.

| After | Event | Then |
|---|---|---|
| a move | `Claimed` | check, probe the axes, restart or stop |
| probing the axes | `Probed` | restart or stop |
| the check | `Checked` | check again, move on, restart, follow a trough, test for a pole or stop |
| following a trough | `Followed` | restart, or test for a pole |
| testing for a pole | `PoleTested` | stop |
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from nmservice.methods.base import FAILED, State, Stop, Value
from nmservice.methods.simplex.vertices import replace_worst
from nmservice.methods.supervision import endings
from nmservice.methods.supervision.check.state import Checked, CheckState, Verdict, unchecked
from nmservice.methods.supervision.cuts import GAVE_UP, NO_WAY_DOWN, Cuts
from nmservice.methods.supervision.endings import NEAR, SLOW
from nmservice.methods.supervision.restart import (
    RestartOptions,
    Return,
    came_back,
    cutting_precision,
    returns_needed,
)
from nmservice.methods.supervision.state import Action, Stage, Supervised, moving
from nmservice.methods.supervision.tolerance import Tolerance
from nmservice.methods.supervision.tuning import CUTTING, NOISE, RESTARTS
from nmservice.numerics.arrays import Vector


class Policy(NamedTuple):
    """What the job's options say."""

    restart: RestartOptions
    tolerance: Tolerance
    nelder_mead: bool = False
    """Whether the method's simplex can take in a point that the check has found."""
    models: bool = False
    """Whether the method fits models, and so restarts better than a simplex does in noise."""
    copy_of: str | None = None
    """The implementation whose stop test replaces ours."""
    resume: Callable[[State, Checked], State] | None = None
    """A method with models has this, to go on with the runs of a check that found a lower point."""
    fit: bool = False
    """Whether the method models a fit's residuals."""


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
    endless: bool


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
            return _after_check(_with_check(state, event), event, policy)
        case Followed():
            return _after_trough(state, event, policy)
        case PoleTested(is_pole=True):
            return _end(state, endings.POLE)
        case PoleTested():
            evidence = endings.by_restarts(state, _came_back(state, policy))
            return _end(state, _told(state, policy), True, evidence)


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
    if state.stage.displaced and state.check and not _gained_in_stage(state, policy):
        return _after_stage(state, state.check, policy)  # the point was checked before
    return replace(state, then=Action.CHECK if restart.full else Action.PROBE_AXES)


def _after_check(state: Supervised, checked: Checked, policy: Policy) -> Supervised:
    """Hand the search back to its method if that is called for, and otherwise go by the verdict."""
    assert state.check
    check, woken = state.check, _woken(state, state.check)
    state = replace(state, held=()) if woken else state
    resumes = _leads_on(state, checked) if policy.fit else check.verdict == Verdict.LOWER
    resumes |= state.claim == NEAR and check.verdict == Verdict.CURVED
    early = not policy.fit and (check.verdict == Verdict.UNCHECKED or state.claim == SLOW)
    # A method whose points had the held variables wrong cannot go on from its own state.
    if (woken and early) or (resumes and (woken or state.stage.by_check or not policy.resume)):
        return _restart(_loosened(state), Action.RESTART_OWN, policy)
    if resumes and policy.resume:
        inner = policy.resume(state.inner, checked)
        return moving(state, inner, state.stage, "check", (0,) * len(state.streaks))
    if check.verdict == Verdict.ADRIFT or (check.verdict == Verdict.FLAT and check.fit):
        return _end(state, endings.RUN_OFF if check.verdict == Verdict.ADRIFT else endings.FLAT)
    return _after_verdict(state, check, policy)


def _after_verdict(state: Supervised, check: CheckState, policy: Policy) -> Supervised:
    verdict = check.verdict
    if verdict in (Verdict.CLOSER, Verdict.TURNED) and state.age < RESTARTS.most_checks:
        return state
    if verdict == Verdict.MINIMUM:
        claim = _told(state, policy)
        return _end(
            state,
            endings.SLIGHT if check.flat_valley and claim == NO_WAY_DOWN else claim,
            True,
            endings.by_probes(check),
        )
    clean_kink = _can_cut(state, check) and not check.noise_std
    stuck = _breaks_limits(state) and not _gained_in_stage(state, policy)
    early = state.claim == SLOW and not (check.noisy or clean_kink or stuck)
    if early or verdict == Verdict.UNCHECKED:
        return _move_on(state, policy)
    if verdict == Verdict.BLIND:
        return _end(state, endings.BLIND)
    claim, claimed = _claim(state), (state.inner.vertices[0], state.inner.values[0])
    if claim.reason != "tolerance" and not _gained(state, claimed, policy):
        return _end(state, claim, False, "Probes could not confirm a minimum there.")
    return _after_stage(state, check, policy)


def _breaks_limits(state: Supervised) -> bool:
    """Test whether even the best run has broken a constraint that it returned."""
    return state.values[0].violation > 0 and bool(state.values[0].constraints)


def _leads_on(state: Supervised, checked: Checked) -> bool:
    """Test whether a fit's check has shown a way down that the fit's own search should follow."""
    verdict, gain = checked.check.verdict, state.inner.values[0].f - state.values[0].f
    clear = max(checked.check.resolution, RESTARTS.clear_gain * state.values[0].f)
    by_hessian = verdict in (Verdict.CLOSER, Verdict.FAR) and gain > clear
    return verdict == Verdict.LOWER or by_hessian


def _woken(state: Supervised, check: CheckState) -> bool:
    """Test whether the check has shown that a held variable has an effect."""
    tested = check.verdict not in (Verdict.UNCHECKED, Verdict.LOWER)
    moved = not np.array_equal(state.holding(state.vertices[:1]), state.vertices[:1])
    return not set(state.held) <= set(check.no_effect) and (moved or tested)


def _loosened(state: Supervised) -> Supervised:
    """Return the state for a new search, after a lower point was found some way off."""
    return replace(
        state, stage=replace(state.stage, fruitless=0, tight=False, displaced=False, cutting=False)
    )


def _move_on(state: Supervised, policy: Policy) -> Supervised:
    """Go on after an early check, with the simplex that the search has shaped if possible."""
    inner = state.inner
    if state.values[0] < inner.values[0]:
        if not (policy.nelder_mead or state.stage.by_check):
            return _restart(state, Action.RESTART_TURNED, policy)
        inner = replace_worst(inner, state.vertices[0], state.values[0], "check")
    return moving(state, inner, state.stage, "check", (0,) * len(state.streaks))


def _after_stage(state: Supervised, check: CheckState, policy: Policy) -> Supervised:
    """No model holds, so restarts must decide."""
    stage, verdict = state.stage, check.verdict
    in_vain = stage.tight and not _gained_in_stage(state, policy)
    fruitless = stage.fruitless + 1 if in_vain else 0
    if in_vain and check.noisy and stage.scale.space.strayed(state.vertices[0], RESTARTS.far):
        return _end(state, endings.ADRIFT)  # the noise is the rounding of x
    if verdict == Verdict.FLAT and (in_vain or len(check.no_effect) == len(state.space.start)):
        return _end(state, endings.noise_hides(check) if check.noisy else endings.FLAT)
    if check.noisy or verdict == Verdict.CRAMPED or check.on_equalities or _breaks_limits(state):
        return _search_again(state, check, fruitless, policy)
    ended = _came_back(state, policy) if in_vain and stage.displaced else Return.HIGHER
    stage = replace(stage, returns=(stage.returns + (ended == Return.SAME)) * in_vain)
    if ended == Return.ADRIFT:
        return _end(state, endings.ADRIFT)
    # On a curved ridge, two searches by cutting planes may stall equally high by chance.
    if ended == Return.AS_LOW and (fruitless > 1 or not stage.cutting):
        return replace(state, then=Action.FOLLOW_TROUGH)
    if ended == Return.SAME and stage.returns >= returns_needed(state.inner, stage, check):
        return replace(state, then=Action.TEST_POLE)
    state = replace(state, stage=replace(stage, fruitless=fruitless))
    return _try_again(state, check, ended == Return.SAME, policy)


def _try_again(state: Supervised, check: CheckState, returned: bool, policy: Policy) -> Supervised:
    """Choose the next search: by cutting planes, by the job's own models, or by Nelder-Mead.

    That is the order of their cost. Each is given up after it has failed a few times.
    """
    stage, needed = _with_failures(state, returned), 1 + len(state.space.start) // 8
    if stage.fruitless - stage.returns >= needed + RESTARTS.most_displaced:
        return _end(state, endings.ELSEWHERE)
    cutting = _can_cut(replace(state, stage=stage), check)
    if not cutting and _can_model(stage, check, policy):
        stage = replace(stage, tight=True, displaced=True, cutting=False)
        return _restart(replace(state, stage=stage), Action.RESTART_ASIDE, policy)
    tight = state.stage.fruitless > 0 or check.verdict not in (Verdict.CLOSER, Verdict.FAR)
    displaced = cutting or stage.fruitless >= needed
    stage = replace(stage, tight=tight, displaced=displaced, cutting=cutting)
    return _restart(replace(state, stage=stage), Action.RESTART_TURNED, policy)


def _with_failures(state: Supervised, returned: bool) -> Stage:
    """Return the stage that has ended, and count it if its kind of search has failed."""
    stage, in_vain = state.stage, state.stage.fruitless > 0
    if stage.displaced and not stage.by_check:
        if returned:
            return stage
        return replace(stage, failed_models=stage.failed_models + 1, fruitless=0, returns=0)
    sure = state.claim == NO_WAY_DOWN and not in_vain
    stalled = state.claim == GAVE_UP and in_vain
    failed = CUTTING.attempts if stalled else int(stage.cutting and not sure)
    return replace(stage, failed_cuts=stage.failed_cuts + failed)


def _can_model(stage: Stage, check: CheckState, policy: Policy) -> bool:
    """Test whether the job's own models are worth a search. They get through fine ripples.

    Where returned limits meet at a cusp, they stall at the same place from every side.
    """
    suits = policy.models and not policy.fit and not check.space.integer.any()
    is_rough = check.verdict in (Verdict.KINK, Verdict.DEGENERATE, Verdict.UNSURE)
    is_rough &= not (check.met_failures or check.values[0].constraints)
    return suits and is_rough and stage.failed_models < RESTARTS.model_attempts


def _search_again(
    state: Supervised, check: CheckState, fruitless: int, policy: Policy
) -> Supervised:
    """Restart where that may gain but cannot confirm: in noise, cramped, or while infeasible."""
    if fruitless >= RESTARTS.most_unproving - state.space.noisy:
        unsure = endings.CRAMPED if check.verdict == Verdict.CRAMPED else endings.UNCONFIRMED
        return _end(state, endings.noise_hides(check) if check.noisy else unsure)
    stage = replace(state.stage, fruitless=fruitless, tight=True, displaced=False, cutting=False)
    how = Action.RESTART_OWN if policy.models else Action.RESTART_TURNED
    return _restart(replace(state, stage=stage), how, policy)


def _after_trough(state: Supervised, found: Followed, policy: Policy) -> Supervised:
    lower = _with_best(state, found.x, found.value)
    if not (found.value < state.values[0] and _gained_in_stage(lower, policy)):
        return (
            _end(state, endings.ENDLESS) if found.endless else replace(state, then=Action.TEST_POLE)
        )
    return _restart(_loosened(lower), Action.RESTART_TURNED, policy)


def _restart(state: Supervised, how: Action, policy: Policy) -> Supervised:
    if state.restarts < policy.restart.max:
        return replace(state, then=how)
    message = f"No minimum was confirmed within {policy.restart.max} restarts."
    return _end(state, Stop("max_restarts", False, message))


def _end(state: Supervised, stop: Stop, converged: bool = False, note: str = "") -> Supervised:
    if note:
        stop = Stop(stop.reason, converged, f"{stop.message} {note}")
    at_kink = state.check is not None and state.check.verdict == Verdict.KINK
    is_fit = state.values[0].residuals is not None
    if at_kink and state.restarts and not is_fit and stop.reason != "diverged":
        stop = stop._replace(message=f"{stop.message} {endings.EXPOSE_PIECES}")
    return replace(state, claim=stop, then=Action.STOP)


def _claim(state: Supervised) -> Stop:
    """The claim, with those that only call for a check taken as the tolerances'."""
    assert state.claim
    if state.claim in (SLOW, NEAR) or state.claim.reason in ("exhausted", "noise"):
        return NO_WAY_DOWN
    return state.claim


def _told(state: Supervised, policy: Policy) -> Stop:
    """A job with no tolerances has not met them."""
    claim = _claim(state)
    return endings.NO_BETTER if claim == NO_WAY_DOWN and not policy.tolerance.on else claim


def _can_cut(state: Supervised, check: CheckState) -> bool:
    suits = check.verdict == Verdict.KINK and state.stage.failed_cuts < CUTTING.attempts
    return suits and not check.on_equalities and cutting_precision(check, state.stage.scale) > 0


def _gained_in_stage(state: Supervised, policy: Policy) -> bool:
    stage = state.stage
    if isinstance(state.inner, Cuts):
        return stage.values[0].f - state.values[0].f > CUTTING.agreement * state.inner.precision
    return _gained(state, (stage.space.start, stage.values[0]), policy)


def _gained(state: Supervised, since: tuple[Vector, Value], policy: Policy) -> bool:
    now, check = (state.vertices[0], state.values[0]), state.check
    chance = check.noise_std * (NOISE.chance if check.noisy else NOISE.of_rounding) if check else 0
    by_chance = since[1].usable and since[1].f - now[1].f <= chance
    return not by_chance and policy.tolerance.gained(state.stage.scale, since, now)


def _came_back(state: Supervised, policy: Policy) -> Return:
    if isinstance(state.inner, Cuts) and state.inner.trial is not None:
        return Return.HIGHER
    check = state.check or unchecked(state)
    return came_back(state.inner, state.stage, check, state.stage.scale, policy.tolerance)


def _with_check(state: Supervised, checked: Checked) -> Supervised:
    """Return the state with the check, its lowest point, and any sizes that it has found."""
    check, probes = checked
    best = (
        (probes.x, probes.value)
        if probes.value <= state.values[0]
        else (state.vertices[0], state.values[0])
    )
    failures = FAILED in probes.seen.values() and (
        check.verdict != Verdict.MINIMUM or check.space.integer.any()
    )
    stage = replace(state.stage, scale=replace(state.stage.scale, space=probes.space))
    space = replace(state.space, size=probes.space.size, anchor=probes.space.anchor)
    check = replace(check, met_failures=bool(failures))
    return replace(_with_best(state, *best), space=space, check=check, stage=stage)


def _with_best(state: Supervised, x: Vector, value: Value) -> Supervised:
    vertices, values = np.vstack([x, state.vertices[1:]]), [value, *state.values[1:]]
    age = state.age + 1 if state.step == "check" else 0
    return replace(state, vertices=vertices, values=values, step="check", age=age)
