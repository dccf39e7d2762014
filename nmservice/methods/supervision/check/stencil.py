"""Probes round a point, and the quadratic model of the objective and constraints that they give."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nmservice.methods.base import Points, Space, Step, Value
from nmservice.methods.feasible import project
from nmservice.methods.supervision.check.verdict import Verdict
from nmservice.methods.supervision.tolerance import ROUNDING, Scale
from nmservice.methods.supervision.tuning import PROBING
from nmservice.numerics.arrays import Matrix, Vector

OFFSETS = (-2, -1, 1, 207 / 128)
"""Uneven, or an output with few digits would often lie on a line by chance and hide its noise."""
QUARTIC = np.linalg.inv(np.vander(OFFSETS, 5, increasing=True)[:, 1:])
"""Turns the changes at those offsets into the coefficients of the powers from 1 to 4."""


class Probes:
    """Asks for each point once, and remembers the best."""

    def __init__(self, space: Space, x: Vector, value: Value) -> None:
        self.space, self.x, self.value = space, x, value
        self.seen: dict[bytes, Value] = {}

    def ask(self, points: Points) -> Step[list[Value]]:
        keyed = [(x.tobytes(), x) for x in points]
        new = {key: x for key, x in keyed if key not in self.seen}
        if new:
            self.seen.update(zip(new, (yield list(new.values())), strict=True))
        for key, x in keyed:
            if self.seen[key] < self.value:
                self.x, self.value = x, self.seen[key]
        return [self.seen[key] for key, _ in keyed]

    def table(self, points: Points) -> Step[Matrix | None]:
        """A row for each point: f, the returned constraints, the cheap ones. All are finite."""
        values = yield from self.ask(points)
        rows = [
            [value.f, *value.margins, *self.space.margins(x)]
            for x, value in zip(points, values, strict=True)
        ]
        whole = len(set(map(len, rows))) == 1 and np.isfinite(rows).all()
        return np.array(rows) if whole else None


@dataclass(frozen=True)
class Model:
    """Quadratics in the real variables, in units of the probes' radii. The first is f's."""

    centre: Vector
    axes: Matrix
    """A row for each real variable: one radius along it."""
    values: Vector
    slopes: Matrix
    curvatures: NDArray[np.float64]
    noise: float

    def point(self, offset: Vector) -> Vector:
        return self.centre + offset @ self.axes

    def offset(self, x: Vector) -> Vector:
        real, radii = self._radii
        return np.asarray((x - self.centre)[real] / radii)

    @cached_property
    def _radii(self) -> tuple[NDArray[np.intp], Vector]:
        rows, real = self.axes.nonzero()
        return real, self.axes[rows, real]

    def at(self, offset: Vector) -> tuple[Vector, Matrix]:
        """The change in each quadratic from the centre, and each one's gradient."""
        bend = self.curvatures @ offset
        return (self.slopes + bend / 2) @ offset, self.slopes + bend

    def curvature(self, weights: Vector) -> Matrix:
        """That of this combination of the quadratics."""
        return self.curvatures.T @ weights


class Cross:
    """Five points along each axis. Arrays have a row for each axis and a column for each output."""

    def __init__(self, centre: Vector, axes: Matrix, table: Matrix) -> None:
        self.centre, self.axes, self.values = centre, axes, table[0]
        changes, shape = table[1:] - table[0], (4, len(axes), -1)
        far_down, down, up, far_up = changes.reshape(shape)
        self.slope, _, _, quartic = (QUARTIC @ changes.reshape(4, -1)).reshape(shape)
        self.up, self.curvature = up, up + down
        self.roughness = 24 * np.abs(quartic)  # the fourth difference
        self.signal = np.maximum(np.abs(self.slope), np.abs(self.curvature))[:, 0]
        self.near = table[0] <= PROBING.near * np.abs(self.slope).sum(axis=0)
        self.near[0] = False
        # f may well be level along a variable that matters only to a constraint.
        idle = ~self.slope[:, self.near].any(axis=1) | (np.ptp(table[:, 0]) == 0)
        self.level = idle & ((far_down[:, 0] == 0) | (far_up[:, 0] == 0))
        self.near[0] = True

    @cached_property
    def smooth(self) -> bool:
        allowed = PROBING.rough_curvature * np.abs(self.curvature) + PROBING.rough_slope * np.abs(
            self.slope
        )
        allowed += 8 * ROUNDING * np.abs(self.values)
        return bool((self.roughness <= allowed)[:, self.near].all())


def _cross(probes: Probes, x: Vector, radii: Vector) -> Step[Cross | None]:
    centre = project(probes.space, x, radii, PROBING.room)
    if centre is None:  # the probes may still find a lower point, though not a model
        yield from probes.ask(probes.space.clip(x + np.vstack([np.diag(radii), -np.diag(radii)])))
        return None
    axes = np.diag(radii)[~probes.space.integer]
    points = np.concatenate([[centre], *(centre + reach * axes for reach in OFFSETS)])
    table = yield from probes.table(points)
    return None if table is None else Cross(centre, axes, table)


def fit(probes: Probes, x: Vector, scale: Scale, share: float) -> Step[Model | Verdict]:
    """A model near `x`, from probes that start at `share` of its size and grow until they tell."""
    space, real, size = probes.space, ~probes.space.integer, scale.of_x(x)
    widest = (space.upper - space.lower) / (2.1 * PROBING.room)
    radii = np.where(real, 2 ** np.floor(np.log2(np.minimum(share * size, widest))), 0)
    noise, tied, level, fair = 0.0, False, False, None
    for _ in range(PROBING.doublings):
        cross = yield from _cross(probes, x, radii)
        if cross is None:
            return Verdict.FLAT if level else Verdict.UNSURE
        f, roughness, level = cross.values[0], cross.roughness[:, 0], bool(cross.level.any())
        noise, tied = noise or roughness.max(), tied or level
        floor = max(noise, ROUNDING * abs(f))
        if fair is not None and not cross.smooth:
            cross = fair
            break
        if cross.smooth and not level and cross.signal.max() > PROBING.fair * floor:
            fair = cross
        # Noise is the same at any radius. Roughness that grows is a kink, and no radius helps.
        faint = (
            (cross.signal < PROBING.clear * floor)
            & (cross.signal > 0)
            & (roughness <= PROBING.kink * floor)
        )
        reach = np.where(
            cross.level,
            PROBING.widest_level * np.maximum(size, 1)[real],
            faint * PROBING.widest * size[real],
        )
        grow = 2 * radii[real] <= np.minimum(reach, widest[real])
        if not grow.any():
            break
        radii[real] *= 1 + grow
    if level or (tied and noise > PROBING.staircase * max(abs(f), scale.of_f(f))):
        return Verdict.FLAT  # wide steps, not just an output with few digits
    if cross is None or not cross.smooth or len(cross.axes) > PROBING.most_modelled:
        return Verdict.UNSURE
    return (yield from _with_pairs(probes, cross, max(floor, math.ulp(0)))) or Verdict.UNSURE


def _with_pairs(probes: Probes, cross: Cross, noise: float) -> Step[Model | None]:
    count = len(cross.axes)
    curvatures = np.zeros((count, count, len(cross.values)))
    curvatures[range(count), range(count)] = cross.curvature
    first, second = np.triu_indices(count, 1)
    points = np.vstack([cross.centre, cross.centre + cross.axes[first] + cross.axes[second]])
    table = yield from probes.table(points)
    if table is None:
        return None
    mixed = table[1:] - table[0] - cross.up[first] - cross.up[second]
    curvatures[first, second] = curvatures[second, first] = mixed
    return Model(cross.centre, cross.axes, cross.values, cross.slope.T, curvatures.T, noise)


def refine(probes: Probes, model: Model) -> Step[Model]:
    """The model with its mixed terms measured on the other side too, which cancels their bias."""
    first, second = np.triu_indices(len(model.axes), 1)
    back = model.centre - model.axes
    table = yield from probes.table(np.vstack([back, back[first] - model.axes[second]]))
    if table is None or table.shape[1] != len(model.values):
        return model
    down, pairs = np.split(table - model.values, [len(back)])
    curvatures = model.curvatures.T.copy()
    mixed = (pairs - down[first] - down[second] + curvatures[first, second]) / 2
    curvatures[first, second] = curvatures[second, first] = mixed
    return replace(model, curvatures=curvatures.T)
