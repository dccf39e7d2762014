"""Runs a method with tolerances, stop rules, a check of the minimum, and restarts.

The supervisor is itself a method, so lookahead and resume need know nothing of all this.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from nmservice.methods.base import FAILED, Method, Space, State, Step, Stop, quietly
from nmservice.methods.options import StopOptions
from nmservice.methods.simplex.first import SimplexMethod, SimplexOptions
from nmservice.methods.simplex.nelder_mead import Moves, NelderMead
from nmservice.methods.simplex.vertices import around, ranked, replace_worst
from nmservice.methods.supervision.check.minimum import (
    Finding,
    Verdict,
    examine,
    is_pole,
    look_along,
)
from nmservice.methods.supervision.restart import (
    RestartOptions,
    Return,
    came_back,
    simplex_aside,
    turned_simplex,
)
from nmservice.methods.supervision.rules import Course
from nmservice.methods.supervision.tolerance import Scale, Tolerance
from nmservice.methods.versions import Part, parts

Then: TypeAlias = Literal["move", "check", "rescue", "restart", "stop"]
"""What the next iteration does. A rescue is the check's restart, as against the papers'."""

SUPERVISOR = Part(version=1)
"""The tolerances, the rules, and the papers' tests and restarts. The presets use only this."""
CHECK = Part(version=1)
"""The full check of a minimum, with the restarts that it makes."""
PATIENCE = 30
"""A search of n variables is also checked after every n * (n + this) iterations."""
MOST_ROUNDS = 10
"""Of the check in a row."""
MOST_ASIDE = 5
"""How many restarts from one side may fail to come back."""
SMALL = Stop("tolerance", True, "The simplex is within the tolerances.")
SLOW = Stop("slow", True, "")
"""Never a search's end: a long search is checked now and then, in case it has stalled."""
FLAT = Stop("flat", False, "The objective is level near the best point, so it may be no minimum.")
BLIND = Stop("exhausted", False, "The best point's neighbours failed, so it may be no minimum.")
ADRIFT = Stop("diverged", False, "The best point has run far off, and restarts do not agree on it.")
POLE = Stop("diverged", False, "The objective falls without limit towards the best point.")


class Copied(NamedTuple):
    """Another implementation's stop test, which replaces ours."""

    name: str
    met: Callable[[State], bool]


@dataclass(frozen=True)
class Leg(State, tag="stage"):
    """The first simplex since the last restart, and how the search from it is run."""

    scale: Scale
    rescue: bool = False
    """Whether the check began it. Those legs are Nelder-Mead's, which can follow a narrow ridge."""
    tight: bool = False
    """Whether it runs to the tight tolerances."""
    misses: int = 0
    """How many tight legs in a row have gained nothing."""
    aside: bool = False
    """Whether it starts to one side of the best point, to see if it comes back."""


@dataclass(frozen=True)
class Supervised(State, tag="supervised"):
    inner: State
    leg: Leg
    age: int = 0
    """The number of moves, or of checks, in a row."""
    streaks: tuple[int, ...] = ()
    """For how many iterations in a row each rule has been met."""
    claim: Stop | None = None
    """Why the leg has ended, while that waits for the check or a restart."""
    then: Then = "move"


@cache
def _rescuer(n: int) -> NelderMead:
    return NelderMead(Moves().with_coefficients(n), SimplexOptions())


class Supervisor:
    def __init__(
        self,
        method: Method[Any],
        stop: StopOptions,
        restart: RestartOptions,
        copied: Copied | None = None,
    ) -> None:
        self.method, self.restart, self.copied = method, restart, copied
        self.rules, self.tolerance = stop.rules, Tolerance(stop)
        self.full = restart.test != "none" and restart.probes == "full"
        self.versioned_parts = parts(method) | {"supervisor": SUPERVISOR}
        if self.full:
            self.versioned_parts["check"] = CHECK
        self.impatient = self.full and restart.test == "oneill" and self.tolerance.relative > 0
        """Whether a level or slow search is checked before its simplex is small."""

    def start(self, space: Space) -> Step[Supervised]:
        return quietly(self._start(space))

    def iterate(self, state: Supervised) -> Step[Supervised]:
        if state.then == "move":
            return quietly(self._move(state))
        if state.then == "check":
            return quietly(self._check(state))
        return quietly(self._restart(state))

    def check(self, state: Supervised) -> Stop | None:
        return state.claim if state.then == "stop" else None

    def _start(self, space: Space) -> Step[Supervised]:
        first = yield from self.method.start(space)
        leg = Leg(first.space, first.vertices, first.values, first.step, Scale.of(first))
        state = self._begin(first, leg, first.step, 0)
        claim = self._claim(state)
        return state if claim is None else (yield from self._answer(state, claim))

    def _begin(self, inner: State, leg: Leg, step: str, restarts: int) -> Supervised:
        best = _including(inner, leg) if leg.aside else inner
        shown, streaks = (best.space, best.vertices, best.values, step), (0,) * len(self.rules)
        return Supervised(*shown, inner, leg, 0, streaks, restarts=restarts)

    def _mover(self, leg: Leg) -> Method[Any]:
        return _rescuer(len(leg.space.start)) if leg.rescue else self.method

    def _move(self, last: Supervised) -> Step[Supervised]:
        leg, streaks = last.leg, last.streaks
        inner = yield from self._mover(leg).iterate(last.inner)
        if streaks:
            course = Course(leg.scale, leg, last.inner, inner)
            pairs = zip(self.rules, streaks, strict=True)
            streaks = tuple(streak + 1 if rule.met(course) else 0 for rule, streak in pairs)
        best = _including(inner, leg) if leg.aside else inner
        shown = best.space, best.vertices, best.values, best.step
        state = Supervised(*shown, inner, leg, last.age + 1, streaks, restarts=last.restarts)
        claim = self._claim(state)
        return state if claim is None else (yield from self._answer(state, claim))

    def _claim(self, state: Supervised) -> Stop | None:
        """Why the leg ends here, if it does. `converged` is as yet only a claim."""
        inner, leg, n = state.inner, state.leg, len(state.space.start)
        copied, tolerance = self.copied, self.tolerance
        small = copied.met(inner) if copied else tolerance.met(leg.scale, inner, leg.tight)
        # Kelley's test also fires next to a minimum, where its restarts would keep the check out.
        checking = self.full and self.restart.test == "kelley" and (small or leg.rescue)
        for rule, streak in zip(self.rules, state.streaks, strict=True):
            if streak >= rule.times and not (checking and rule.name == "kelley"):
                return Stop(rule.name, rule.claims_minimum, f"The {rule.name} rule is met.")
        if small:
            return SMALL
        values = inner.values
        if self.impatient and values[0] == values[-1] != FAILED and len(values) > 1:
            return SMALL  # a level simplex has nothing to go by
        if leg.aside and values[0] == FAILED and state.age:
            return SMALL  # it lies where runs fail, and would only shrink there
        slow = self.impatient and not leg.aside and state.age >= n * (n + PATIENCE)
        return self._mover(leg).check(inner) or (SLOW if slow else None)

    def _answer(self, state: Supervised, claim: Stop) -> Step[Supervised]:
        """Decide what follows a claim. The papers' tests take no iteration of their own."""
        state, test = replace(state, claim=claim), self.restart.test
        if test == "kelley" and claim.reason == "kelley":
            return self._again(state, "restart")
        if not claim.converged:
            return _end(state, claim)
        if test == "none":
            return _end(state, self._unchecked(state, claim))
        if test == "always" and state.restarts < self.restart.max:
            return self._again(state, "restart")
        if self.full:
            return replace(state, then="check")
        if (yield from self.restart.finds_lower(state, state.leg.scale)):
            return self._again(state, "restart")
        return _end(state, _noted(claim, True, "Only O'Neill's probes along the axes checked it."))

    def _unchecked(self, state: Supervised, claim: Stop) -> Stop:
        if self.copied:
            note = f"Converged only in {self.copied.name}'s sense: the minimum was not checked."
            return _noted(claim, True, note)
        if not isinstance(self.method, SimplexMethod) and claim == self.method.check(state.inner):
            return claim  # a user's own method answers for itself
        return _noted(claim, False, "The minimum was not checked, since restart is none.")

    def _again(self, state: Supervised, then: Then) -> Supervised:
        if state.restarts < self.restart.max:
            return replace(state, then=then)
        message = f"No minimum was confirmed within {self.restart.max} restarts."
        return _end(state, Stop("max_restarts", False, message))

    def _check(self, last: Supervised) -> Step[Supervised]:
        found = yield from examine(last, last.leg.scale, self.tolerance)
        state = _with_best(last, found)
        if found.verdict == "closer" and state.age < MOST_ROUNDS:
            return state
        if state.claim == SLOW and found.verdict != "minimum":
            return self._carry_on(state)
        return (yield from self._conclude(state, found.verdict))

    def _carry_on(self, state: Supervised) -> Supervised:
        """Go on after an early check, with the simplex that the search has shaped if possible."""
        inner = state.inner
        if state.values[0] < inner.values[0]:
            if not isinstance(self._mover(state.leg), NelderMead):
                return self._again(state, "rescue")
            inner = replace_worst(inner, state.vertices[0], state.values[0], "check")
        return self._begin(inner, state.leg, "check", state.restarts)

    def _conclude(self, state: Supervised, verdict: Verdict) -> Step[Supervised]:
        assert state.claim
        claim, leg, now = state.claim, state.leg, (state.vertices[0], state.values[0])
        if claim == SLOW or claim.reason == "exhausted":
            claim = SMALL._replace(message="The best point is within the tolerances.")
        if verdict == "minimum":
            local = " Integers were only moved a little." * bool(state.space.integer.any())
            return _end(
                state, _noted(claim, True, f"Probes all round it confirm a minimum.{local}")
            )
        if verdict == "blind":
            return _end(state, BLIND)
        claimed = state.inner.vertices[0], state.inner.values[0]
        if claim.reason != "tolerance" and not self.tolerance.gained(leg.scale, claimed, now):
            return _end(state, _noted(claim, False, "Probes could not confirm a minimum there."))
        began = leg.space.start, leg.values[0]
        missed = leg.tight and not self.tolerance.gained(leg.scale, began, now)
        misses = leg.misses + 1 if missed else 0
        if verdict == "flat" and misses:
            return _end(state, FLAT)
        if missed and leg.aside:
            ended = came_back(state.inner, leg, leg.scale, self.tolerance)
            if ended != "higher":
                return (yield from self._last_look(state, claim, ended))
        needed = 1 + len(state.space.start) // 8
        if misses >= needed + MOST_ASIDE:
            message = "Restarts near the best point end elsewhere, so it may be no minimum."
            return _end(state, Stop("max_restarts", False, message))
        tight = missed or verdict not in ("closer", "far")
        leg = replace(leg, misses=misses, tight=tight, aside=misses >= needed)
        return self._again(replace(state, leg=leg), "rescue")

    def _last_look(self, state: Supervised, claim: Stop, ended: Return) -> Step[Supervised]:
        """Restarts gain nothing. Rule out the other things that look so from nearby."""
        leg, last = state.leg, "came back to it"
        if ended == "adrift":
            return _end(state, ADRIFT)
        if ended == "as low":
            last, best = "ended as low elsewhere", (leg.vertices[0], leg.values[0])
            found = yield from look_along(leg, leg.scale, state.inner.vertices[0])
            if self.tolerance.gained(leg.scale, best, (found.x, found.value)):
                leg = replace(leg, misses=0, tight=False, aside=False)
                return self._again(replace(_with_best(state, found), leg=leg), "rescue")
        if (yield from is_pole(state, leg.scale)):
            return _end(state, POLE)
        note = f"Probes and {leg.misses + 1} restarts found nothing lower, and the last {last}."
        return _end(state, _noted(claim, True, note))

    def _restart(self, state: Supervised) -> Step[Supervised]:
        restarts, leg, method = state.restarts + 1, state.leg, self._mover(state.leg)
        if state.then == "rescue" and leg.aside:
            vertices = simplex_aside(state, leg.scale)
            inner = ranked(state.space, vertices, (yield vertices), "restart")
            space = replace(state.space, start=state.vertices[0])
            leg = replace(leg, space=space, vertices=state.vertices, values=state.values)
            return self._begin(inner, leg, "restart", restarts)
        if state.then == "rescue":
            leg = replace(leg, rescue=True)
            inner = yield from around(state, turned_simplex(state, leg.scale), "restart")
        elif isinstance(method, SimplexMethod):
            vertices = self.restart.vertices(state, restarts)
            inner = method.begin((yield from around(state, vertices, "restart")))
        else:
            space = replace(state.space, start=state.vertices[0], seed=state.space.seed + 1)
            inner = yield from method.start(space)
        leg = replace(
            leg, space=inner.space, vertices=inner.vertices, values=inner.values, aside=False
        )
        return self._begin(inner, leg, "restart", restarts)


def _end(state: Supervised, stop: Stop) -> Supervised:
    return replace(state, claim=stop, then="stop")


def _noted(stop: Stop, converged: bool, note: str) -> Stop:
    return Stop(stop.reason, converged, f"{stop.message} {note}")


def _including(inner: State, leg: Leg) -> State:
    """The simplex as it is shown: with the best point, even while the search has stepped aside."""
    if inner.values[0] < leg.values[0]:
        return inner
    return replace_worst(inner, leg.vertices[0], leg.values[0], inner.step)


def _with_best(state: Supervised, found: Finding) -> Supervised:
    vertices, values = np.vstack([found.x, state.vertices[1:]]), [found.value, *state.values[1:]]
    age = state.age + 1 if state.step == "check" else 0
    return replace(state, vertices=vertices, values=values, step="check", age=age)
