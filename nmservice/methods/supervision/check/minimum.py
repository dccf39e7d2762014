"""The check behind `converged`: O'Neill's probes, extended to what the axes cannot show.

Probes along the axes miss a narrow valley, or a constraint, that runs between them. So the probes
also give a quadratic model, which is tested where it is weakest and then followed to its minimum.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from nmservice.methods.base import FAILED, State, Step, Value
from nmservice.methods.simplex.first import nearest
from nmservice.methods.supervision.check.newton import Lowest, lowest, softest
from nmservice.methods.supervision.check.stencil import Model, Probes, fit, refine
from nmservice.methods.supervision.check.verdict import Checked, NewtonStep, Verdict, judge
from nmservice.methods.supervision.tolerance import Scale, Tolerance
from nmservice.methods.supervision.tuning import LATTICE, PROBING, TRUST
from nmservice.numerics.arrays import Vector
from nmservice.numerics.distance import least_distance

POLE_DISTANCES = np.logspace(-11, -6, 6)
TROUGH_DISTANCES = np.geomspace(0.1, 30, 20)
"""Like those above, in units of the best point's size."""


def examine(state: State, scale: Scale, tolerance: Tolerance) -> Step[Checked]:
    space, value = state.space, state.values[0]
    x = np.where(space.integer, np.rint(state.vertices[0]), state.vertices[0])
    # A method that had to go far below the usual size has found features that small.
    others = state.vertices[1:]
    extent = (np.ptp(others, axis=0) / scale.of_x(x)).max() if len(others) else 0
    share = (
        min(max(100 * extent, PROBING.least_radius), PROBING.radius) if extent else PROBING.radius
    )
    check = _Check(Probes(space, x, value), scale, tolerance, share)
    verdict = yield from check.reals(check.probes)
    if space.integer.any() and verdict not in (Verdict.CLOSER, Verdict.FAR):
        verdict = (yield from check.integers()) or verdict
    if verdict == Verdict.MINIMUM and not check.probes.value.usable:
        verdict = Verdict.UNSURE
    return Checked(verdict, check.probes.x, check.probes.value)


def look_along(state: State, scale: Scale, other: Vector) -> Step[tuple[Vector, Value]]:
    """Follow the line to `other`, which is as low, both ways. A level trough may end in a well."""
    space, x = state.space, state.vertices[0]
    probes, way = Probes(space, x, state.values[0]), other - x
    steps = np.outer(TROUGH_DISTANCES, way / np.abs(way / scale.of_x(x)).max())
    yield from probes.ask(space.clip(x + np.vstack([steps, -steps])))
    return probes.x, probes.value


def is_pole(state: State, scale: Scale) -> Step[bool]:
    """Whether f falls without limit towards the best point: no less with each further digit."""
    space, x = state.space, state.vertices[0]
    way = np.where(space.integer, 0, np.linspace(1, 2, len(x)) * scale.of_x(x))
    steps = np.outer(POLE_DISTANCES, way)
    values = yield space.clip(x + np.vstack([steps, -steps]))
    f = np.reshape([value.f if value.usable else np.nan for value in values], (2, -1))
    rises = np.diff(np.fmax(*f))
    return bool(rises.min() > 0 and (rises[:-1] >= 0.9 * rises[1:]).all())


class _Check(NamedTuple):
    probes: Probes
    scale: Scale
    tolerance: Tolerance
    share: float

    def reals(self, probes: Probes) -> Step[Verdict]:
        """Check the best point of `probes` in its real variables."""
        x, before = probes.x, probes.value
        if probes.space.integer.all():
            return Verdict.MINIMUM
        model = yield from fit(probes, x, self.scale, self.share)
        if isinstance(model, Verdict):
            return model
        here = model.offset(x)
        found, sound = yield from _solve(probes, model, here)
        if not sound:
            model = yield from refine(probes, model)
            found, sound = yield from _solve(probes, model, here)
        if found is None:
            return Verdict.UNSURE
        predicted = model.at(here)[0][0] - model.at(found.offset)[0][0]
        target, value = yield from _land(probes, model, found.offset)
        step = NewtonStep(x, before, target, value, predicted, np.abs(found.offset - here).max())
        # No probe can lie below a true model's minimum, as some do at a saddle in a corner.
        sound &= probes.value.f >= min(before.f, before.f - step.gain) - 3 * model.noise
        verdict = judge(step, sound, model.noise, self.scale, self.tolerance)
        return verdict or (yield from _backtrack(probes, model, here, found.offset, before))

    def integers(self) -> Step[Verdict | None]:
        """Move each integer a little and let the other variables follow. None if all are worse."""
        probes = self.probes
        x, before, moves = probes.x, probes.value, np.diag(probes.space.integer * 1.0)
        level = blind = False
        yield from probes.ask([y for move in moves for y in self._steps(x, move)])
        for index in np.flatnonzero(probes.space.integer):
            starts = list(self._steps(x, moves[index]))
            values = yield from probes.ask(starts)
            level |= all(value == before for value in values)
            blind |= set(values) == {FAILED}
            for start in starts if probes.value == before else ():
                yield from self._follow(start, np.delete(moves, index, axis=0))
        if not (blind or level) and probes.space.integer.sum() <= LATTICE.most_further:
            for length, index in product(LATTICE.further, np.flatnonzero(probes.space.integer)):
                for start in self._steps(x, length * moves[index]):
                    if probes.value == before:
                        yield from self._follow(start, np.delete(moves, index, axis=0))
        if probes.value == before:
            return Verdict.BLIND if blind else Verdict.FLAT if level else None
        onward = [x + 2.0**power * (probes.x - x) for power in range(1, 6)]
        yield from probes.ask(probes.space.clip(np.array(onward)))
        return Verdict.CLOSER

    def _steps(self, x: Vector, move: Vector) -> Iterator[Vector]:
        space = self.probes.space
        for y in (x + move, x - move) if move.any() else ():
            if np.array_equal(y, space.clip(y)):
                yield nearest(space, y + 0.0)

    def _follow(self, start: Vector, moves: Vector) -> Step[None]:
        """Descend from `start` by the integer `moves`, and then in the real variables."""
        space = self.probes.space
        local = Probes(space, start, (yield from self.probes.ask([start]))[0])
        local.seen = self.probes.seen
        for _ in range(LATTICE.most_following if space.integer.sum() <= LATTICE.most_paired else 0):
            before = local.value
            yield from local.ask([y for move in moves for y in self._steps(local.x, move)])
            if local.value == before:
                break
        for _ in range(3):
            if (yield from self.reals(local)) not in (Verdict.CLOSER, Verdict.FAR):
                break
        yield from self.probes.ask([local.x])


def _solve(probes: Probes, model: Model, start: Vector) -> Step[tuple[Lowest | None, bool]]:
    """The model's minimum, and whether the model is sound."""
    found = lowest(model, probes.space, start)
    if found is None or not found.settled:
        return found, False
    return found, (yield from _bends_as_predicted(probes, model, found))


def _bends_as_predicted(probes: Probes, model: Model, found: Lowest) -> Step[bool]:
    """Whether the model's least curvatures are real. Its errors matter most along those."""
    bends, directions = softest(model, found, TRUST.directions)
    if not len(bends):
        return True
    if not bends[0] > 2 * model.noise:
        return False
    table = yield from probes.table([model.point(way) for way in (*directions, *-directions)])
    if table is None:
        return False
    measured = ((table - model.values) @ found.weights).reshape(2, -1).sum(axis=0)
    return bool((np.abs(measured - bends) <= TRUST.curvature_error * bends).all())


def _backtrack(
    probes: Probes, model: Model, start: Vector, end: Vector, before: Value
) -> Step[Verdict]:
    """Look for a gain on the way to the model's minimum, which itself brought too little."""
    step = end - start
    while np.abs(step := step / 4).max() > 0.25:
        if (yield from _land(probes, model, start + step))[1] < before:
            return Verdict.FAR if np.abs(step).max() > TRUST.near else Verdict.UNSURE
    return Verdict.UNSURE


def _land(probes: Probes, model: Model, offset: Vector) -> Step[tuple[Vector, Value]]:
    """Evaluate the model's minimum. If that breaks a returned constraint, step back inside it."""
    space = probes.space
    for extra in (0.0, 0.01, 0.1, 1.0):
        x = nearest(space, model.point(offset))
        (value,) = yield from probes.ask([x])
        table = (yield from probes.table([x])) if value.violation else None
        if table is None or len(table[0]) != len(model.values):
            break
        offset, margins = model.offset(x), table[0, 1:]
        slopes = model.at(offset)[1][1:]
        needs = extra * np.maximum(-margins, 0) + 1e-9 * np.abs(slopes).sum(axis=1) - margins
        gaps = np.concatenate(
            [offset - model.offset(space.lower), model.offset(space.upper) - offset]
        )
        sides = np.vstack([np.eye(len(offset)), -np.eye(len(offset))])[gaps < 1e9]
        back = least_distance(np.vstack([slopes, sides]), np.append(needs, -gaps[gaps < 1e9]))
        if back is None:
            break
        offset = offset + back[0]
    return x, value
