"""Runs a method with tolerances, stop rules, a check of the minimum, and restarts.

The supervisor is itself a method, so lookahead and resume need know nothing of all this. It takes
the actions, and `transitions` decides which comes next.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from nmservice.methods.base import FAILED, Method, Space, State, Step, Stop, quietly
from nmservice.methods.options import StopOptions
from nmservice.methods.simplex.first import SimplexMethod, SimplexOptions
from nmservice.methods.simplex.nelder_mead import Moves, NelderMead
from nmservice.methods.simplex.vertices import around, ranked
from nmservice.methods.supervision.check.minimum import examine, is_pole, look_along
from nmservice.methods.supervision.restart import RestartOptions, displaced_simplex, turned_simplex
from nmservice.methods.supervision.rules import Course
from nmservice.methods.supervision.state import Action, Stage, Supervised, moving
from nmservice.methods.supervision.tolerance import Scale, Tolerance
from nmservice.methods.supervision.transitions import (
    SLOW,
    SMALL,
    Claimed,
    Event,
    Followed,
    PoleTested,
    Policy,
    Probed,
    transition,
)
from nmservice.methods.supervision.tuning import RESTARTS
from nmservice.methods.versions import Part, parts

SUPERVISOR = Part(version=1)
"""The tolerances, the rules, and the papers' tests and restarts. The presets use only this."""
CHECK = Part(version=1)
"""The full check of a minimum, with the restarts that it makes."""


class Copied(NamedTuple):
    """Another implementation's stop test, which replaces ours."""

    name: str
    met: Callable[[State], bool]


@cache
def _nelder_mead(n: int) -> NelderMead:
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
        copy_of = copied.name if copied else None
        self.policy = Policy(restart, self.tolerance, isinstance(method, NelderMead), copy_of)
        self.versioned_parts = parts(method) | {"supervisor": SUPERVISOR}
        if restart.full:
            self.versioned_parts["check"] = CHECK
        self.early = restart.full and restart.test == "oneill" and self.tolerance.relative > 0
        """Whether a level or slow search is checked before its simplex is small."""

    def start(self, space: Space) -> Step[Supervised]:
        return quietly(self._start(space))

    def iterate(self, state: Supervised) -> Step[Supervised]:
        if state.then == Action.MOVE:
            return quietly(self._move(state))
        if state.then == Action.CHECK:
            return quietly(self._check(state))
        return quietly(self._restart(state))

    def check(self, state: Supervised) -> Stop | None:
        return state.claim if state.then == Action.STOP else None

    def _start(self, space: Space) -> Step[Supervised]:
        first = yield from self.method.start(space)
        stage = Stage(first.space, first.vertices, first.values, first.step, Scale.of(first))
        state = moving(first, stage, first.step, 0, (0,) * len(self.rules))
        claim = self._claim(state)
        return state if claim is None else (yield from self._settle(state, claim))

    def _mover(self, stage: Stage) -> Method[Any]:
        return _nelder_mead(len(stage.space.start)) if stage.by_check else self.method

    def _move(self, last: Supervised) -> Step[Supervised]:
        stage, streaks = last.stage, last.streaks
        inner = yield from self._mover(stage).iterate(last.inner)
        if streaks:
            course = Course(stage.scale, stage, last.inner, inner)
            pairs = zip(self.rules, streaks, strict=True)
            streaks = tuple(streak + 1 if rule.met(course) else 0 for rule, streak in pairs)
        state = moving(inner, stage, inner.step, last.restarts, streaks, last.age + 1)
        claim = self._claim(state)
        return state if claim is None else (yield from self._settle(state, claim))

    def _claim(self, state: Supervised) -> Claimed | None:
        """Why the stage ends here, if it does. `converged` is as yet only a claim."""
        inner, stage, n = state.inner, state.stage, len(state.space.start)
        copied, tolerance = self.copied, self.tolerance
        small = copied.met(inner) if copied else tolerance.met(stage.scale, inner, stage.tight)
        # Kelley's test also fires next to a minimum, where its restarts would keep the check out.
        checking = (small or stage.by_check) and self.restart.test == "kelley" and self.restart.full
        for rule, streak in zip(self.rules, state.streaks, strict=True):
            if streak >= rule.times and not (checking and rule.name == "kelley"):
                stop = Stop(rule.name, rule.claims_minimum, f"The {rule.name} rule is met.")
                return Claimed(stop)
        values = inner.values
        level = self.early and values[0] == values[-1] != FAILED and len(values) > 1
        among_failures = stage.displaced and values[0] == FAILED and state.age
        if small or level or among_failures:
            return Claimed(SMALL)
        if own := self._mover(stage).check(inner):
            return Claimed(own, final=not isinstance(self.method, SimplexMethod))
        slow = self.early and not stage.displaced and state.age >= n * (n + RESTARTS.patience)
        return Claimed(SLOW) if slow else None

    def _check(self, state: Supervised) -> Step[Supervised]:
        checked = yield from examine(state, state.stage.scale, self.tolerance)
        return (yield from self._settle(state, checked))

    def _settle(self, state: Supervised, event: Event) -> Step[Supervised]:
        """Follow the transitions through the actions that take no iteration of their own."""
        while True:
            state = transition(state, event, self.policy)
            stage = state.stage
            match state.then:
                case Action.PROBE_AXES:
                    event = Probed((yield from self.restart.finds_lower(state, stage.scale)))
                case Action.FOLLOW_TROUGH:
                    other = state.inner.vertices[0]
                    event = Followed(*(yield from look_along(stage, stage.scale, other)))
                case Action.TEST_POLE:
                    event = PoleTested((yield from is_pole(state, stage.scale)))
                case _:
                    return state

    def _restart(self, state: Supervised) -> Step[Supervised]:
        restarts, stage, method = state.restarts + 1, state.stage, self._mover(state.stage)
        streaks = (0,) * len(self.rules)
        if state.then == Action.RESTART_TURNED and stage.displaced:
            vertices = displaced_simplex(state, stage.scale)
            inner = ranked(state.space, vertices, (yield vertices), "restart")
            space = replace(state.space, start=state.vertices[0])
            stage = replace(stage, space=space, vertices=state.vertices, values=state.values)
            return moving(inner, stage, "restart", restarts, streaks)
        if state.then == Action.RESTART_TURNED:
            stage = replace(stage, by_check=True)
            inner = yield from around(state, turned_simplex(state, stage.scale), "restart")
        elif isinstance(method, SimplexMethod):
            vertices = self.restart.vertices(state, restarts)
            inner = method.begin((yield from around(state, vertices, "restart")))
        else:
            space = replace(state.space, start=state.vertices[0], seed=state.space.seed + 1)
            inner = yield from method.start(space)
        stage = replace(
            stage, space=inner.space, vertices=inner.vertices, values=inner.values, displaced=False
        )
        return moving(inner, stage, "restart", restarts, streaks)
