"""Runs a method with tolerances, stop rules, a check of the minimum, and restarts.

The supervisor is itself a method, so lookahead and resume need know nothing of all this. It takes
the actions, and `transitions` decides which comes next.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from nmservice.methods.base import (
    FAILED,
    FitLinearization,
    Method,
    ModelError,
    Phase,
    Proposal,
    Report,
    Space,
    State,
    Step,
    Stop,
    quietly,
    report,
)
from nmservice.methods.cache import Pace
from nmservice.methods.options import StopOptions
from nmservice.methods.simplex.first import SimplexMethod, SimplexOptions
from nmservice.methods.simplex.nelder_mead import Moves, NelderMead
from nmservice.methods.simplex.vertices import around
from nmservice.methods.supervision import cuts
from nmservice.methods.supervision.check.answer import with_answer
from nmservice.methods.supervision.check.design.verifier import check_design, is_design
from nmservice.methods.supervision.check.hessian.minimum import examine, least_radius, with_noise
from nmservice.methods.supervision.check.jacobian.verifier import check_fit
from nmservice.methods.supervision.check.poles_and_valleys import follow_trough, is_pole
from nmservice.methods.supervision.check.probes import Probes
from nmservice.methods.supervision.check.state import (
    Checked,
    CheckSettings,
    CheckState,
    Verdict,
    unchecked,
)
from nmservice.methods.supervision.endings import NEAR, SLOW, SMALL, STALLED
from nmservice.methods.supervision.held import holding, wakes
from nmservice.methods.supervision.restart import (
    RestartOptions,
    begin_aside,
    begin_displaced,
    begin_turned,
)
from nmservice.methods.supervision.rules import Course
from nmservice.methods.supervision.state import Action, Stage, Supervised, moving
from nmservice.methods.supervision.tolerance import Tolerance
from nmservice.methods.supervision.transitions import (
    Claimed,
    Event,
    Followed,
    PoleTested,
    Policy,
    Probed,
    transition,
)
from nmservice.methods.supervision.tuning import DESIGN, NOISE, RESTARTS, TRUST
from nmservice.methods.versions import Part, parts

SUPERVISOR = Part(version=1)
"""The tolerances, the rules, and the papers' tests and restarts. The presets use only this."""
CHECK = Part(version=4, upgrade=lambda version, tag, fields: fields)
"""The full check of a minimum, with its restarts. Its states have only gained fields."""


UNMODELLED = Verdict.KINK, Verdict.FLAT, Verdict.UNSURE
"""Probes that overshoot a narrow feature give one of these verdicts, so the sizes are tested."""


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
        pace: Pace | None = None,
    ) -> None:
        """A method that fits models to rounds of points comes with its `pace`."""
        self.method, self.restart, self.copied = method, restart, copied
        self.pace = pace or Pace()
        self.rules, self.tolerance = stop.rules, Tolerance(stop)
        copy_of = copied.name if copied else None
        resume = getattr(method, "resume", None)
        self.policy = Policy(
            restart,
            self.tolerance,
            isinstance(method, NelderMead),
            pace is not None,
            copy_of,
            resume,
            getattr(method, "models_residuals", False),
        )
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
        return quietly(holding(state, self._restart(state)))

    def check(self, state: Supervised) -> Stop | None:
        return state.claim if state.then == Action.STOP else None

    def report(self, state: Supervised) -> Report:
        own = Report() if state.stage.by_check else report(self.method, state.inner)
        checking = state.then not in (Action.MOVE, Action.STOP) or state.stage.tight
        own = own._replace(
            phase=Phase.CHECKING if checking else own.phase, no_effect=(*own.no_effect, *state.held)
        )
        if (check := state.check) is None:
            return own
        current, (scale, f) = state.then != Action.MOVE, (state.stage.scale, check.values[0].f)
        chosen = check.noisy or check.no_effect or check.fit
        measured = check.fit and (current or own.linear is None)
        unmeasured = (
            None
            if state.then == Action.STOP and state.claim and state.claim.converged
            else own.linear
        )
        return own._replace(
            answer=(check.vertices[0] if chosen else None) if current else own.answer,
            noise=check.noise_std if check.noisy else own.noise if check.noise is None else None,
            random=check.random or check.noise is None,
            no_effect=tuple(sorted({*own.no_effect, *check.no_effect})),
            at_failures=check.at_failures,
            along_valley=check.along_valley,
            prices=check.prices if current and check.verdict == Verdict.MINIMUM else None,
            resolution=max(
                check.resolution,
                NOISE.chance * check.noise_std,
                self.tolerance.f_limit(scale, f, True),
            ),
            linear=FitLinearization(*check.fit) if check.fit and measured else unmeasured,
        )

    def _start(self, space: Space) -> Step[Supervised]:
        state = Supervised.beginning((yield from self.method.start(space)), len(self.rules))
        claim = self._claim(state)
        return state if claim is None else (yield from self._settle(state, claim))

    def _mover(self, stage: Stage) -> Method[Any]:
        if stage.cutting:
            return cuts.CuttingPlanes()  # type: ignore[return-value]
        return _nelder_mead(len(stage.space.start)) if stage.by_check else self.method

    def _move(self, last: Supervised) -> Step[Supervised]:
        stage, streaks = last.stage, last.streaks
        inner = yield from holding(last, self._mover(stage).iterate(last.inner))
        if streaks:
            course = Course(stage.scale, stage, last.inner, inner)
            pairs = zip(self.rules, streaks, strict=True)
            streaks = tuple(streak + 1 if rule.met(course) else 0 for rule, streak in pairs)
        state = moving(last, inner, stage, inner.step, streaks, last.age + 1)
        claim = self._claim(state)
        watched = self.early and (stage.by_check or not self.policy.fit)
        if claim is None and watched and self.policy.models and not stage.by_check:
            claim = self._models_claim(state)
        if claim is None and watched and state.age % len(inner.values) == 0:
            state, claim = _watch_for_noise(state)
        if claim is None and (yield from wakes(state)):
            return replace(state, held=(), then=Action.RESTART_OWN)
        return state if claim is None else (yield from self._settle(state, claim))

    def _models_claim(self, state: Supervised) -> Claimed | None:
        """A model that sees nothing left to gain need not shrink its region to the tolerances."""
        tolerance, f = self.tolerance, state.values[0].f
        slight = 0 if tolerance.x or tolerance.f else tolerance.f_limit(state.stage.scale, f, True)
        if state.values[0].usable and report(self.method, state.inner).left < slight:
            return Claimed(cuts.NO_WAY_DOWN)
        if self._is_near(state):
            return Claimed(NEAR)
        return Claimed(STALLED) if self._doubt(state) else None

    def _is_near(self, state: Supervised) -> bool:
        """Test whether a design is ready for its check, unless that could not decide before."""
        move, x = report(self.method, state.inner).remaining, state.vertices[0]
        undecided = state.check is not None and state.check.verdict != Verdict.LOWER
        if move is None or undecided or not is_design(state.space, state.values[0]):
            return False
        return bool((np.abs(move) <= DESIGN.near * state.stage.scale.of_x(x)).all())

    def _claim(self, state: Supervised) -> Claimed | None:
        """Why the stage ends here, if it does. `converged` is as yet only a claim."""
        inner, stage, n = state.inner, state.stage, len(state.space.start)
        if stage.cutting:
            return Claimed(own) if (own := self._mover(stage).check(inner)) else None
        copied, tolerance = self.copied, self.tolerance
        if state.held:
            inner = State(inner.space, state.holding(inner.vertices), inner.values, inner.step)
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
        if own := self._mover(stage).check(state.inner):
            return Claimed(own, final=not isinstance(self.method, SimplexMethod))
        slow = self.early and not stage.displaced and state.age >= n * (n + RESTARTS.patience)
        return Claimed(SLOW) if slow else None

    def _check(self, state: Supervised) -> Step[Supervised]:
        """Check a fit by its Jacobian, and by the Hessian of f what that leaves open."""
        going_on = state.check if state.step == "check" else None
        check, settings = going_on or unchecked(state), self._settings(state)
        proposal = (
            None if state.stage.by_check or going_on else report(self.method, state.inner).proposal
        )
        probes = self._probes(state, check, proposal)
        last = state.check or check
        if (
            not going_on
            and is_design(state.space, check.values[0])
            and last.verdict != Verdict.KINK
        ):
            measured = last.at(check.vertices[0], check.values[0]) if last.output_scales else check
            design = yield from check_design(probes, measured, settings)
            if design.verdict != Verdict.CURVED or state.claim == NEAR:
                return (yield from self._settle(state, Checked(design, probes)))
        if not going_on and self.policy.fit and check.values[0].usable:
            check = yield from check_fit(probes, check, settings, proposal)
            if check.verdict != Verdict.CURVED:
                return (yield from self._settle(state, Checked(check, probes)))
        elif not going_on and ((doubt := self._doubt(state)) or self._may_be_noisy(state)):
            check = yield from with_noise(
                probes, check, settings, doubt.curvature if doubt else None
            )
            unexplained = doubt.error if doubt else _spread(state.inner)
            if state.claim == STALLED and unexplained > NOISE.luck * check.noise_std:
                return (yield from self._settle(state, Checked(check, self._probes(state, check))))
        check = yield from examine(probes, check, settings)
        unmodelled = check.verdict in UNMODELLED and not state.restarts
        if unmodelled and not check.random and (yield from probes.rescale(probes.x)):
            check = unchecked(state).at(probes.x, probes.value, Verdict.CLOSER)
        return (yield from self._settle(state, Checked(check, probes)))

    def _settings(self, state: Supervised) -> CheckSettings:
        scale, turns = state.stage.scale, 1 if state.claim == SLOW else TRUST.turns
        return CheckSettings(scale, self.tolerance, least_radius(state, scale), turns)

    def _probes(
        self, state: Supervised, check: CheckState, proposal: Proposal | None = None
    ) -> Probes:
        """Return probes in the first space, since a restart moves the start of the state's own."""
        scale, x = state.stage.scale, check.vertices[0]
        size = proposal.size if proposal else scale.of_x(x)
        probes = Probes(scale.space, x, check.values[0], size, self.pace)
        if check.values[0].residuals is not None:
            probes.note(x, check.values[0])
        return probes

    def _doubt(self, state: Supervised) -> ModelError | None:
        """The method's, unless its errors are slight, or are known to be more than the noise."""
        doubt = None if state.stage.by_check else report(self.method, state.inner).doubt
        if doubt is None or doubt.error < NOISE.slight * state.stage.scale.of_f(state.values[0].f):
            return None
        if state.check is None or state.check.noise is None:
            return doubt
        return doubt if doubt.error <= NOISE.chance * state.check.noise_std else None

    def _may_be_noisy(self, state: Supervised) -> bool:
        suspected = state.claim is not None and state.claim.reason == STALLED.reason
        known = state.check is not None and state.check.noise_std > 0
        return suspected or known or state.space.noisy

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
                    event = Followed(*(yield from follow_trough(stage, stage.scale, other)))
                case Action.TEST_POLE:
                    event = PoleTested((yield from is_pole(state, stage.scale)))
                case Action.STOP if state.check:
                    return replace(
                        state,
                        check=(
                            yield from with_answer(
                                self._probes(state, state.check), state, self._settings(state)
                            )
                        ),
                    )
                case _:
                    return state

    def _restart(self, state: Supervised) -> Step[Supervised]:
        own = state.then == Action.RESTART_OWN
        stage = replace(state.stage, by_check=False) if own else state.stage
        method = self._mover(stage)
        if state.then == Action.RESTART_TURNED and stage.displaced:
            inner, stage = yield from begin_displaced(state)
        elif state.then == Action.RESTART_ASIDE:
            inner, stage = yield from begin_aside(state, self.method)
        else:
            if state.then == Action.RESTART_TURNED:
                stage = replace(stage, by_check=True)
                inner = yield from begin_turned(state)
            elif isinstance(method, SimplexMethod):
                vertices = self.restart.vertices(state, state.restarts + 1)
                inner = method.begin((yield from around(state, vertices, "restart")))
            else:
                space = replace(state.space, start=state.vertices[0], seed=state.space.seed + 1)
                inner = yield from method.start(space)
            stage = replace(
                stage,
                space=inner.space,
                vertices=inner.vertices,
                values=inner.values,
                displaced=False,
            )
        state = replace(state, restarts=state.restarts + 1)
        return moving(state, inner, stage, "restart", (0,) * len(self.rules))


def _spread(state: State) -> float:
    f = [value.f for value in state.values if value.usable]
    return max(f) - min(f) if len(f) > 1 else np.inf


def _watch_for_noise(state: Supervised) -> tuple[Supervised, Claimed | None]:
    """A simplex that shrinks while its values stay apart may have reached the noise."""
    inner, check = state.inner, state.check
    if state.stage.cutting or (spread := _spread(inner)) == np.inf:
        return state, None
    if check and check.noise is not None and check.verdict != Verdict.UNCHECKED:
        return state, Claimed(STALLED) if check.noisy and spread < 3 * check.noise_std else None
    sizes = np.ptp(inner.vertices, axis=0) / state.stage.scale.of_x(inner.vertices[0])
    extent = float(np.median(sizes))
    if state.mark and state.mark[0] / RESTARTS.stall < extent < state.mark[0]:
        return state, None
    stalled = bool(state.mark) and extent < state.mark[0] and spread > state.mark[1] / 2
    if check and check.noise is not None:
        stalled &= spread < 1e3 * check.noise[0]
    return replace(state, mark=(extent, spread)), Claimed(STALLED) if stalled else None
