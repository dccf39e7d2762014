"""The `restart` option: how each kind of restart begins, and whether it has come back."""

import math
from dataclasses import replace
from enum import StrEnum
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from nmservice.methods.base import FAILED, Method, State, Step
from nmservice.methods.feasible import nearest
from nmservice.methods.options import StopOptions
from nmservice.methods.scales import default_steps
from nmservice.methods.simplex.first import SimplexOptions, build, fit, oriented
from nmservice.methods.simplex.vertices import around, ranked, replace_worst
from nmservice.methods.supervision import cuts
from nmservice.methods.supervision.check.state import CheckState, Verdict
from nmservice.methods.supervision.cuts import Cuts
from nmservice.methods.supervision.rules import Kelley
from nmservice.methods.supervision.state import Stage, Supervised
from nmservice.methods.supervision.tolerance import Scale, Tolerance
from nmservice.methods.supervision.tuning import CUTTING, NOISE, RESTARTS
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.validation import Model, Whole, refuse


class Return(StrEnum):
    """This says how a displaced restart has ended, in the words of the job's message."""

    SAME = "came back to it"
    AS_LOW = "did as well elsewhere"
    HIGHER = "ended worse"
    ADRIFT = "ended far off"


class RestartOptions(Model):
    """What happens when a search seems to have ended."""

    short_form = "test"

    test: Literal["none", "oneill", "kelley", "always"] = "oneill"
    probes: Literal["full", "batch", "sequential"] = Field(
        "full", description="Our whole check, or O'Neill's 2n probes alone: at once, or in turn."
    )
    step: float = Field(
        1e-3, gt=0, le=1e6, description="Of those 2n, as a share of the first step."
    )
    max: Whole = Field(50, description="The most restarts.")
    simplex: SimplexOptions = Field(
        SimplexOptions(), description="For each restart but those of the full check."
    )

    @classmethod
    def expand(cls, data: Any) -> Any:
        data = super().expand(data)
        kelley = isinstance(data, dict) and data.get("test") == "kelley"
        return {"simplex": "oriented"} | data if kelley else data

    @field_validator("simplex")
    @classmethod
    def _movable(cls, simplex: SimplexOptions) -> SimplexOptions:
        if simplex.type == "given":
            refuse("a restart builds its simplex at the best point, so it cannot be given", "type")
        return simplex

    @property
    def full(self) -> bool:
        """Say whether our whole check is used."""
        return self.test != "none" and self.probes == "full"

    def with_rule(self, stop: StopOptions) -> StopOptions:
        """`stop` with the rule that this test listens to."""
        if self.test != "kelley" or any(isinstance(rule, Kelley) for rule in stop.rules):
            return stop
        return stop.model_copy(update={"rules": [*stop.rules, Kelley()]})

    def finds_lower(self, state: State, origin: State) -> Step[bool]:
        """O'Neill's (1971) test: whether a short step along any axis leads lower."""
        space, x = state.space, state.vertices[0]
        first = np.ptp(origin.vertices, axis=0)
        steps = self.step * np.where(first > 0, first, default_steps(space, x))
        steps = np.diag(np.where(space.integer, 1, steps))
        probes = [x + sign * step for step in steps for sign in (1, -1)]
        for batch in [probes] if self.probes == "batch" else [[probe] for probe in probes]:
            if min((yield batch)) < state.values[0]:
                return True
        return False

    def vertices(self, state: State, restarts: int) -> Matrix:
        """The simplex to restart with. Its first vertex is the best of `state`."""
        if self.simplex.type == "oriented" and len(state.vertices) > 1:
            return oriented(state)
        space = replace(state.space, start=state.vertices[0], seed=state.space.seed + restarts)
        return build(self.simplex, space)


def begin_turned(state: Supervised) -> Step[State]:
    """Begin a search at the best point, in new directions.

    In a corner of the region that works they may all fail. Then one leads back toward the start.
    """
    scale = state.stage.scale
    inner = yield from around(state, turned_simplex(state, scale), "restart")
    x, size = inner.vertices[0], scale.of_x(inner.vertices[0])
    back = scale.vertices[0] - x
    if inner.values[1] != FAILED or not back.any():
        return inner
    share = np.linalg.norm((inner.vertices[1] - x) / size) / np.linalg.norm(back / size)
    inward = x + min(float(share), 0.5) * back
    (value,) = yield [inward]
    return replace_worst(inner, inward, value, "restart")


def begin_displaced(state: Supervised) -> Step[tuple[State, Stage]]:
    """Begin a search to one side of the best point."""
    stage, x = state.stage, state.vertices[0]
    vertices = displaced_simplex(state, stage.scale, state.check)
    inner = ranked(state.space, vertices, (yield vertices), "restart")
    if stage.cutting and state.check:
        precision = cutting_precision(state.check, stage.scale)
        rise = abs(inner.values[0].f - state.values[0].f) if inner.values[0].usable else 0
        inner = cuts.begin(inner, stage.scale.of_x(x), precision, max(rise / 2, 1e3 * precision))
    space = replace(state.space, start=x)
    return inner, replace(
        stage, space=space, vertices=state.vertices, values=state.values, by_check=True
    )


def begin_aside(state: Supervised, method: Method[Any]) -> Step[tuple[State, Stage]]:
    """Begin the job's own method to one side of the best point, with none of the earlier runs."""
    space = replace(state.space, start=state.vertices[0], seed=state.space.seed + 1)
    aside = displaced_simplex(state, state.stage.scale, state.check)[0]
    inner = yield from method.start(replace(space, start=aside, earlier=lambda _: []))
    return inner, replace(
        state.stage, space=space, vertices=state.vertices, values=state.values, by_check=False
    )


def turned_simplex(state: State, scale: Scale, share: float | None = None) -> Matrix:
    """A simplex at the best point in new directions, so that it cannot stall as the last did."""
    space, x, n = state.space, state.vertices[0], len(state.space.start)
    random = np.random.default_rng([space.seed, state.restarts])
    turn = np.linalg.qr(random.standard_normal((n, n)))[0]
    share = share or RESTARTS.sizes[state.restarts % len(RESTARTS.sizes)]
    steps = share * _steps(scale, x)
    steps = np.where(space.integer, np.maximum(steps, math.sqrt(n)), steps)
    vertices = fit(space, np.vstack([x, x + turn * steps]))
    vertices[1:] = [nearest(space, vertex) for vertex in vertices[1:]]
    return vertices


def _steps(scale: Scale, x: Vector) -> Vector:
    """A variable that has come near zero has not lost the size that it began with."""
    return default_steps(scale.space, np.maximum(scale.of_x(x), np.abs(scale.space.start) / 3))


def _displacement(check: CheckState | None) -> float:
    rough = check is not None and check.noise_std and check.verdict == Verdict.KINK
    return RESTARTS.rough_displacement if rough else RESTARTS.displacement


def displaced_simplex(state: State, scale: Scale, check: CheckState | None) -> Matrix:
    """A simplex near the best point, but without it.

    On a sharp, curved ridge every simplex that holds the best point shrinks back onto it. One that
    does not hold it lands elsewhere on the ridge, and comes back only to a true minimum.
    """
    x, vertices = state.vertices[0], turned_simplex(state, scale, _displacement(check))
    corner = np.where(state.space.integer, x, x + 2 * (vertices[1:] - x).sum(axis=0))
    vertices[0] = nearest(state.space, corner)
    return vertices


def cutting_precision(check: CheckState, scale: Scale) -> float:
    """The least gain that cutting planes can look for at this site, or 0 if they do not suit it."""
    space, best = check.space, check.values[0]
    if space.integer.any() or len(space.start) > CUTTING.most_variables or not best.usable:
        return 0.0
    size, noise = scale.of_f(best.f), 0.0 if check.noise is None else check.noise[0]
    needed = max(CUTTING.of_slope * check.steepest, CUTTING.of_noise * noise)
    resolves = needed <= CUTTING.coarsest * max(size, min(check.steepest, scale.highest - best.f))
    return max(CUTTING.precision * size, needed) if resolves else 0.0


def returns_needed(end: State, best: Stage, check: CheckState) -> int:
    """Say how many displaced searches must come back, if this one has.

    In rounding two searches may stall near each other, but no simplex at the very same point.
    """
    exact = best.by_check and _at_the_point(end, best, check, best.scale)
    return 1 if exact or best.cutting or not check.noise_std else RESTARTS.rough_returns


def _at_the_point(end: State, best: State, check: CheckState, scale: Scale) -> bool:
    return _within(end, best, check, RESTARTS.same * scale.of_x(best.vertices[0]))


def _within(end: State, best: State, check: CheckState, limits: Vector) -> bool:
    gap = np.abs(end.vertices[0] - best.vertices[0])
    gap[list(check.no_effect)] = 0
    return bool((gap <= np.where(end.space.integer, 0.5, limits)).all())


def came_back(
    end: State, best: Stage, check: CheckState, scale: Scale, tolerance: Tolerance
) -> Return:
    """Say how a search that began displaced has ended, compared with the best point.

    To end as low elsewhere is evidence only where f is smooth or the planes leave no way down.
    A simplex may have stalled on a ridge at both places.
    """
    x, lowest = best.vertices[0], best.values[0].f
    if not end.values[0].usable:
        return Return.HIGHER
    rise, displacement = end.values[0].f - lowest, _displacement(check) * _steps(scale, x)
    within = partial(_within, end, best, check)
    if isinstance(end, Cuts) and rise > CUTTING.agreement * end.precision:
        return Return.HIGHER
    as_low = rise <= max(
        10 * tolerance.f_limit(scale, lowest, True), NOISE.chance * check.noise_std
    )
    # Far down an endless valley, the rounding of x looks just like noise round a minimum.
    has_strayed = scale.space.strayed(x, RESTARTS.far)
    # Rounding, or a model's poor view of a kink, may end a search nearby but clearly higher.
    place_decides = best.by_check and not check.noise_std
    if _at_the_point(end, best, check, scale) and (as_low or has_strayed or place_decides):
        return Return.SAME
    if has_strayed:
        return Return.ADRIFT
    if isinstance(end, Cuts) and end.precision <= CUTTING.coarsest * max(
        scale.of_f(lowest), abs(lowest) / 10
    ):
        return Return.SAME if within(0.1 * displacement) else Return.AS_LOW
    if (as_low or place_decides) and within((0.1 if check.noise_std else 0.01) * displacement):
        return Return.SAME
    # On a ridge that rounding makes look level, a search by models stalls anywhere.
    is_level = check.verdict == Verdict.DEGENERATE and (best.by_check or not check.noise_std)
    return Return.AS_LOW if as_low and is_level else Return.HIGHER
