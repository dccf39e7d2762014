"""The map between the user's variables and the coordinates in which a method moves."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from nmservice.numerics.arrays import Matrix, Vector
from nmservice.search.equalities import solve


class Multiples(NamedTuple):
    """The values of a variable that is a whole number of `unit`."""

    unit: float

    def position(self, x: Vector) -> Vector:
        index = x / self.unit
        return np.where(
            np.isclose(index, np.rint(index), rtol=1e-12, atol=0), np.rint(index), index
        )

    def value(self, index: Vector) -> Vector:
        """Three tenths are 0.3, as the user would write them, and not 0.30000000000000004."""
        top, bottom = Decimal(repr(self.unit)).as_integer_ratio()
        return index * float(top) / float(bottom) if bottom < 2**53 else index * self.unit


class Listed(NamedTuple):
    """The values of a variable that takes one of a rising list."""

    values: tuple[float, ...]

    def position(self, x: Vector) -> Vector:
        return np.interp(x, self.values, np.arange(len(self.values)))

    def value(self, index: Vector) -> Vector:
        return np.interp(index, np.arange(len(self.values)), self.values)


class Axis(NamedTuple):
    """One of the user's variables."""

    start: float
    lower: float = -math.inf
    upper: float = math.inf
    step: float | None = None
    log: bool = False
    integer: bool = False
    levels: Multiples | Listed | None = None
    """With these it is searched as an integer: the index of its value."""

    def indexed(self) -> "Axis":
        if self.levels is None:
            return self
        places = [self.start, self.lower, self.upper, self.start + (self.step or 0)]
        start, lower, upper, stepped = self.levels.position(np.array(places)).tolist()
        step = max(stepped - start, 1) if self.step else None
        return Axis(start, lower, upper, step, self.log, True)

    @property
    def size(self) -> float:
        """Roughly how far it may move."""
        width = self.upper - self.lower
        return width if width < math.inf else self.step or abs(self.start) or 1.0

    @property
    def ease(self) -> float:
        """How readily an equality is solved for it: its bounds would become constraints."""
        if self.integer or self.levels or self.lower == self.upper:
            return 0.0
        return 0.01 ** ((self.lower > -math.inf or self.log) + (self.upper < math.inf))


class Coordinates:
    """Leaves out the variables that are fixed, or that linear equalities determine.

    A log-scaled one becomes its logarithm, and one with levels the index of its value.
    """

    def __init__(
        self, axes: Sequence[Axis], linear: Sequence[Sequence[float]] = (), keep_fixed: bool = False
    ) -> None:
        self.axes = axes
        self._levels = {at: axis.levels for at, axis in enumerate(axes) if axis.levels}
        self._indexed = indexed = [axis.indexed() for axis in axes]
        self._lower = np.array([axis.lower for axis in indexed], float)
        self._upper = np.array([axis.upper for axis in indexed], float)
        self._start = np.clip([float(axis.start) for axis in indexed], self._lower, self._upper)
        fixed = {at: axis.lower for at, axis in enumerate(axes) if axis.lower == axis.upper}
        sizes, ease = np.array([(axis.size, axis.ease) for axis in axes]).T
        self.solved = solve(linear, sizes, ease, fixed)
        self.is_free = (self._lower < self._upper) | keep_fixed
        self.is_free[self.solved.variables] = False
        self.is_log = np.array([axis.log for axis in axes])[self.is_free]
        self.free, self._log = self.is_free.nonzero()[0], self.is_log.nonzero()[0]
        self._integer = np.array([axis.integer for axis in indexed])
        self.is_integer = self._integer[self.free]
        self._plain = len(self.free) == len(axes) and not (len(self._log) or self._integer.any())
        self.lower, self.upper = self._from_indexed(self._lower), self._from_indexed(self._upper)
        self.origin = self._from_indexed(self._start)

    @property
    def steps(self) -> Vector:
        """The first step that the user asked for along each coordinate, or NaN."""
        return np.array([_step(self._indexed[at]) for at in self.free.tolist()])

    def start_at(self, x: Vector) -> None:
        """Move the start to `x`, or as near as the variables allow."""
        indexed = np.clip(self._to_indexed(x), self._lower, self._upper)
        indexed = np.where(self._integer, np.rint(indexed), indexed)
        usable = np.isfinite(self._from_indexed(indexed))
        self._start[self.free[usable]] = indexed[self.free[usable]]
        self.origin = self._from_indexed(self._start)

    def from_user(self, x: Vector | Matrix) -> Vector | Matrix:
        """The method's coordinates for a point, or for a row of points."""
        return self._from_indexed(self._to_indexed(x) if self._levels else x)

    def _to_indexed(self, x: Vector | Matrix) -> Vector | Matrix:
        x = np.array(x, float)
        for at, levels in self._levels.items():
            x[..., at] = levels.position(x[..., at])
        return x

    def _from_indexed(self, x: Vector | Matrix) -> Vector | Matrix:
        z = np.asarray(x, float)[..., self.free]
        if len(self._log):
            with np.errstate(divide="ignore"):
                z[..., self._log] = np.log(np.maximum(z[..., self._log], 0))
        return z

    def to_user(self, z: Vector | Matrix) -> Vector | Matrix:
        """The user's variables for a point, or for a row of points."""
        if self._plain:
            return np.asarray(z, float)
        free = np.array(z, float)
        if len(self._log):
            free[..., self._log] = self._exp(free[..., self._log])
        x = np.empty((*free.shape[:-1], len(self.axes)))
        x[...] = self._start
        x[..., self.free] = free
        x = np.where(self._integer, np.rint(x) + 0.0, x)  # adding zero turns -0 into 0
        for at, levels in self._levels.items():
            x[..., at] = levels.value(x[..., at])
        if self.solved.variables:
            x[..., self.solved.variables] = self._determined(x)
        return x

    def _exp(self, z: Vector | Matrix) -> Vector | Matrix:
        """Undo the log scale, so that the start and the bounds come back exactly."""
        at, among = self.free[self._log], self._log
        with np.errstate(over="ignore"):
            x = np.clip(np.exp(z), self._lower[at], self._upper[at])
        x = np.where(z == self.lower[among], self._lower[at], x)
        x = np.where(z == self.upper[among], self._upper[at], x)
        return np.where(z == self.origin[among], self._start[at], x)

    def _determined(self, x: Vector | Matrix) -> Vector | Matrix:
        """What the equalities give, on its bound where only rounding takes it past."""
        at = self.solved.variables
        with np.errstate(all="ignore"):
            exact = self.solved.values(x)
            inside = np.clip(exact, self._lower[at], self._upper[at])
            return np.where(np.abs(inside - exact) <= self.solved.rounding(x), inside, exact)

    def slopes(self, x: Vector) -> Matrix:
        """How each of the user's variables, a row, changes with each coordinate at `x`."""
        rates = np.where(self.is_log, x[self.free], 1.0)
        for column, at in enumerate(self.free.tolist()):
            if (levels := self._levels.get(at)) and not self.is_log[column]:
                near = np.clip(
                    levels.position(x[at]) + np.array([-1, 1]), self._lower[at], self._upper[at]
                )
                rates[column] = np.ptp(levels.value(near)) / max(np.ptp(near), 1)
        slopes = np.zeros((len(self.axes), len(self.free)))
        slopes[self.free, np.arange(len(self.free))] = rates
        slopes[self.solved.variables] = self.solved.slopes @ slopes
        return slopes


def _step(axis: Axis) -> float:
    if axis.step is None:
        return math.nan
    return math.log1p(axis.step / axis.start) if axis.log else axis.step
