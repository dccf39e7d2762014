"""When a simplex is small enough to be checked, and when a gain is large enough to count.

An automatic tolerance is loose at first, since on a smooth function the check itself supplies the
last digits. It tightens when the check cannot vouch for the point.
"""

import math
import sys
from dataclasses import dataclass

import numpy as np

from nmservice.methods.base import State, Value
from nmservice.methods.options import StopOptions
from nmservice.methods.simplex.first import STEP, default_steps
from nmservice.numerics.arrays import Vector

RELATIVE = 1e-4
TIGHT_X, TIGHT_F = 1e-2, 1e-4
ROUNDING = 4 * sys.float_info.epsilon


@dataclass(frozen=True)
class Scale(State, tag="scale"):
    """The first simplex of all, and the sizes that it gives to x and f."""

    floor: Vector
    """Below this, a coordinate's own size is no guide to the precision that it needs."""
    highest: float

    @classmethod
    def of(cls, state: State) -> "Scale":
        extent = np.ptp(state.vertices, axis=0)
        extent = np.where(extent > 0, extent, default_steps(state.space, state.vertices[0]))
        finite = [value.f for value in state.values if math.isfinite(value.f)]
        floor, highest = np.minimum(extent / STEP, 1), max(finite, default=math.inf)
        return cls(state.space, state.vertices, state.values, state.step, floor, highest)

    def of_x(self, x: Vector) -> Vector:
        return np.maximum(np.abs(x), self.floor)

    def of_f(self, f: float) -> float:
        """A change in f that matters: never more than was seen, and blind to an offset."""
        return min(abs(self.highest - f), 1 + 1e-6 * abs(f))


class Tolerance:
    def __init__(self, stop: StopOptions) -> None:
        self.x, self.f = stop.x_tolerance, stop.f_tolerance
        given_zero = 0 in (self.x, self.f)
        self.relative = 0.0 if given_zero else stop.relative_tolerance or 0.0
        self.on = bool(self.x or self.f or self.relative)

    def x_limits(self, scale: Scale, x: Vector, tight: bool) -> Vector:
        share = (self.relative or RELATIVE) * (TIGHT_X if tight else 1)
        limits = np.maximum(self.x or share * scale.of_x(x), ROUNDING * np.abs(x))
        return np.where(scale.space.integer, 0.5, limits)

    def f_limit(self, scale: Scale, f: float, tight: bool) -> float:
        share = (self.relative or RELATIVE) * (TIGHT_F if tight else 1)
        return max(self.f or share * scale.of_f(f), ROUNDING * abs(f))

    def met(self, scale: Scale, state: State, tight: bool) -> bool:
        """Whether the vertices agree in x and f, or are so close that f must be noisy."""
        vertices, values = state.vertices, state.values
        if not self.on or len(values) < 2:
            return False
        x_on, f_on = self.x or self.relative, self.f or self.relative
        if x_on and not scale.space.integer[0]:  # one number settles most iterations
            first = vertices.item(0, 0)
            most = (self.x or self.relative * (1 + abs(first))) + ROUNDING * abs(first)
            if abs(vertices.item(-1, 0) - first) > most:
                return False
        x, extent = vertices[0], np.abs(vertices - vertices[0]).max(axis=0)
        if x_on and not (extent <= self.x_limits(scale, x, tight)).all():
            return False
        f = [value.f for value in values if value.usable]
        if not f_on or (len(f) > 1 and f[-1] - f[0] <= self.f_limit(scale, f[0], tight)):
            return True
        smallest = 1e-13 if tight or self.f else 1e-3 * (self.relative or RELATIVE)
        return bool((extent <= np.where(scale.space.integer, 0.5, smallest * scale.of_x(x))).all())

    def gained(self, scale: Scale, old: tuple[Vector, Value], new: tuple[Vector, Value]) -> bool:
        """Whether `new` is better than `old` by more than the tolerances."""
        (start, before), (x, after) = old, new
        if before.violation or not math.isfinite(before.f):
            return after.violation < before.violation * (1 - 1e-6)
        gain = before.f - after.f
        if gain <= 10 * ROUNDING * abs(after.f):
            return False
        if gain > (self.f or 10 * self.f_limit(scale, after.f, tight=True)):
            return True
        return gain > 10 * ROUNDING * scale.of_f(after.f) and self.moved(scale, start, x)

    def moved(self, scale: Scale, start: Vector, x: Vector) -> bool:
        """Whether the points differ by more than the tolerance in some real variable."""
        limits = np.maximum(self.x_limits(scale, x, tight=False), 100 * ROUNDING * np.abs(x))
        return bool((np.abs(x - start) > limits)[~scale.space.integer].any())
