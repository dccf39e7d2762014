"""Runs a method with tolerances, stop rules, a check of the minimum, and restarts.

The supervisor is itself a method, so lookahead and resume need know nothing of all this.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from nmservice.methods.base import Matrix, Method, Space, State, Step, Stop, quietly
from nmservice.methods.minimum import Finding, Verdict, examine
from nmservice.methods.nelder_mead import Moves, NelderMead
from nmservice.methods.options import StopOptions
from nmservice.methods.restart import RestartOptions
from nmservice.methods.rules import Course
from nmservice.methods.simplex import (
    SimplexMethod,
    SimplexOptions,
    around,
    default_steps,
    fit,
    nearest,
)
from nmservice.methods.tolerance import Scale, Tolerance

RESTART_SIZES = (1.0, 0.01, 0.1)
"""Of the check's restarts in turn, as shares of a first step."""
PATIENCE = 30
"""A search of n variables is also checked after every n * (n + this) iterations."""
MOST_ROUNDS = 10
"""Of the check in a row."""
SMALL = Stop("tolerance", True, "The simplex is within the tolerances.")
SLOW = Stop("slow", True, "")
"""Never a search's end: a long search is checked now and then, in case it has stalled."""
FLAT = Stop("flat", False, "The objective is level near the best point, so it may be no minimum.")


class Copied(NamedTuple):
    """Another implementation's stop test, which replaces ours."""

    name: str
    met: Callable[[State], bool]


@dataclass(frozen=True)
class Leg(State):
    """The first simplex since the last restart, and how the search from it is run."""

    scale: Scale
    rescue: bool = False
    """Whether the check began it. Those legs are Nelder-Mead's, which can follow a narrow ridge."""
    tight: bool = False
    misses: int = 0
    """How many tight legs in a row have gained nothing."""


@dataclass(frozen=True)
class Supervised(State):
    inner: State
    leg: Leg
    age: int = 0
    """The number of moves, or of checks, in a row."""
    streaks: tuple[int, ...] = ()
    """For how many iterations in a row each rule has been met."""
    claim: Stop | None = None
    """Why the leg has ended, while that waits for the check or a restart."""
    then: str = "move"
    """What the next iteration does: move, check, rescue, restart, or nothing (stop)."""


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
        self.version = getattr(method, "version", 1)
        self.full = restart.test != "none" and restart.probes == "full"
        self.impatient = self.full and restart.test == "oneill" and self.tolerance.relative > 0

    def start(self, space: Space) -> Step[Supervised]:
        return quietly(self._start(space))

    def iterate(self, state: Supervised) -> Step[Supervised]:
        if state.then == "move":
            return quietly(self._move(state))
        if state.then == "check":
            return quietly(self._check(state))
        return quietly(self._rescue(state) if state.then == "rescue" else self._restart(state))

    def check(self, state: Supervised) -> Stop | None:
        return state.claim if state.then == "stop" else None

    def _start(self, space: Space) -> Step[Supervised]:
        first = yield from self.method.start(space)
        leg = Leg(first.space, first.vertices, first.values, first.step, Scale.of(first))
        return (yield from self._judge(first, leg, None, 0))

    def _mover(self, leg: Leg) -> Method[Any]:
        return _rescuer(len(leg.space.start)) if leg.rescue else self.method

    def _move(self, state: Supervised) -> Step[Supervised]:
        inner = yield from self._mover(state.leg).iterate(state.inner)
        return (yield from self._judge(inner, state.leg, state, state.restarts))

    def _judge(
        self, inner: State, leg: Leg, last: Supervised | None, restarts: int
    ) -> Step[Supervised]:
        """The state after a move of the method, which says what comes next."""
        age, streaks = last.age + 1 if last else 0, self._streaks(inner, leg, last)
        shown = inner.space, inner.vertices, inner.values, inner.step
        state = Supervised(*shown, inner, leg, age, streaks, restarts=restarts)
        claim = self._claim(state)
        return state if claim is None else (yield from self._answer(replace(state, claim=claim)))

    def _streaks(self, inner: State, leg: Leg, last: Supervised | None) -> tuple[int, ...]:
        if not self.rules:
            return ()
        course = Course(leg.scale, leg, last and last.inner, inner)
        before = last.streaks if last else [0] * len(self.rules)
        return tuple((n + 1) * rule.met(course) for rule, n in zip(self.rules, before, strict=True))

    def _claim(self, state: Supervised) -> Stop | None:
        """Why the leg ends here, if it does. `converged` is as yet only a claim."""
        inner, leg = state.inner, state.leg
        for rule, streak in zip(self.rules, state.streaks, strict=True):
            if streak >= rule.times:
                return Stop(rule.name, rule.claims_minimum, f"The {rule.name} rule is met.")
        if self.copied:
            return SMALL if self.copied.met(inner) else None
        if self.tolerance.met(leg.scale, inner, leg.tight):
            return SMALL
        if own := self._mover(leg).check(inner):
            return own
        n = len(inner.space.start)
        return SLOW if self.impatient and (state.age + 1) % (n * (n + PATIENCE)) == 0 else None

    def _answer(self, state: Supervised) -> Step[Supervised]:
        """Decide what follows a claim. The papers' tests take no iteration of their own."""
        assert state.claim
        claim, test = state.claim, self.restart.test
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

    def _again(self, state: Supervised, then: str) -> Supervised:
        if state.restarts < self.restart.max:
            return replace(state, then=then)
        message = f"No minimum was confirmed within {self.restart.max} restarts."
        return _end(state, Stop("max_restarts", False, message))

    def _check(self, state: Supervised) -> Step[Supervised]:
        found = yield from examine(state, state.leg.scale, self.tolerance)
        gained = self.tolerance.gained(
            state.leg.scale, (state.vertices[0], state.values[0]), (found.x, found.value)
        )
        if state.claim == SLOW and found.verdict in ("unsure", "flat") and state.step != "check":
            moved = np.abs(found.x - state.vertices[0]) > np.ptp(state.vertices, axis=0)
            if not (gained and moved.any()):  # the method is doing as well by itself
                return replace(_with_best(state, found), claim=None, then="move")
        return self._conclude(_with_best(state, found), found, gained)

    def _conclude(self, state: Supervised, found: Finding, gained: bool) -> Supervised:
        assert state.claim
        claim, leg, verdict = state.claim, state.leg, found.verdict
        if claim == SLOW or claim.reason == "exhausted":
            claim = SMALL._replace(message="The best point is within the tolerances.")
        if verdict == "minimum":
            return _end(state, _noted(claim, True, "Probes all round it confirm a minimum."))
        if verdict == "closer":  # a model that only crawls hands over to a restart
            if state.age < MOST_ROUNDS:
                return state
            verdict = "far"
        if claim.reason != "tolerance" and not gained:
            return _end(state, _noted(claim, False, "Probes could not confirm a minimum there."))
        began, now = (leg.space.start, leg.values[0]), (found.x, found.value)
        missed = leg.tight and not self.tolerance.gained(leg.scale, began, now)
        misses = leg.misses + 1 if missed and state.claim != SLOW else 0
        if misses >= _enough(verdict, len(found.x)):
            note = f"Probes and {misses} restarts found nothing lower."
            return _end(state, FLAT if verdict == "flat" else _noted(claim, True, note))
        leg = replace(leg, misses=misses, tight=verdict != "far")
        return self._again(replace(state, leg=leg), "rescue")

    def _rescue(self, state: Supervised) -> Step[Supervised]:
        first = yield from around(state, _turned_simplex(state), "restart")
        leg = replace(state.leg, rescue=True)
        return (yield from self._begin(first, first, leg, state.restarts + 1))

    def _restart(self, state: Supervised) -> Step[Supervised]:
        restarts, method = state.restarts + 1, self._mover(state.leg)
        if isinstance(method, SimplexMethod):
            first = yield from around(state, self.restart.vertices(state, restarts), "restart")
            inner = method.begin(first)
        else:
            space = replace(state.space, start=state.vertices[0], seed=state.space.seed + 1)
            first = inner = yield from method.start(space)
        return (yield from self._begin(first, inner, state.leg, restarts))

    def _begin(self, first: State, inner: State, leg: Leg, restarts: int) -> Step[Supervised]:
        """A new leg. It makes at least one move before anything can end it."""
        yield from ()
        leg = replace(leg, space=first.space, vertices=first.vertices, values=first.values)
        shown = inner.space, inner.vertices, inner.values, "restart"
        return Supervised(*shown, inner, leg, 0, (0,) * len(self.rules), restarts=restarts)


def _enough(verdict: Verdict, n: int) -> float:
    """How many restarts must gain nothing before a point that no model vouches for is trusted."""
    return 1 if verdict == "flat" else 2 + n // 4


def _end(state: Supervised, stop: Stop) -> Supervised:
    return replace(state, claim=stop, then="stop")


def _noted(stop: Stop, converged: bool, note: str) -> Stop:
    return Stop(stop.reason, converged, f"{stop.message} {note}")


def _with_best(state: Supervised, found: Finding) -> Supervised:
    vertices, values = np.vstack([found.x, state.vertices[1:]]), [found.value, *state.values[1:]]
    age = state.age + 1 if state.step == "check" else 0
    return replace(state, vertices=vertices, values=values, step="check", age=age)


def _turned_simplex(state: Supervised) -> Matrix:
    """A simplex at the best point in new directions, so that it cannot stall as the last did."""
    space, x, n = state.space, state.vertices[0], len(state.space.start)
    random = np.random.default_rng([space.seed, state.restarts])
    turn = np.linalg.qr(random.standard_normal((n, n)))[0]
    share = RESTART_SIZES[state.restarts % len(RESTART_SIZES)]
    steps = share * default_steps(space, state.leg.scale.of_x(x))
    steps = np.where(space.integer, np.maximum(steps, math.sqrt(n)), steps)
    vertices = fit(space, np.vstack([x, x + turn * steps]))
    vertices[1:] = [nearest(space, vertex) for vertex in vertices[1:]]
    return vertices
