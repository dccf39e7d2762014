"""Translates between the user's problem and the plain minimization that a method sees."""

import hashlib
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from nmservice.methods.base import BARRIER, FAILED, Space, Value
from nmservice.numerics.arrays import Matrix, Vector

Key: TypeAlias = bytes
"""A point in the user's variables, as the bytes of its doubles."""
Constraint: TypeAlias = Callable[[Sequence[float]], float]
"""Met when at least zero."""

FEASIBLE_START_DRAWS = 200


class Axis(NamedTuple):
    """One of the user's variables."""

    start: float
    lower: float = -math.inf
    upper: float = math.inf
    step: float | None = None
    log: bool = False
    integer: bool = False


def point(key: Key) -> Vector:
    return np.frombuffer(key)


def digest(key: Key) -> bytes:
    """Stands for a point where that would be too long, as in a database's index."""
    return hashlib.blake2b(key, digest_size=16).digest()


def violation(constraints: Sequence[float]) -> float:
    """The sum of what the constraints lack. One that is not a number can never be met."""
    total = sum(-c for c in constraints if not c >= 0)
    return float(total) if total < BARRIER.violation else BARRIER.violation


class Problem:
    """Fixed, log-scaled and integer variables, cheap constraints, and the goal's sign."""

    def __init__(
        self,
        axes: Sequence[Axis],
        constraints: Sequence[Constraint] = (),
        maximize: bool = False,
        keep_fixed: bool = False,
    ) -> None:
        self.axes, self.constraints = axes, constraints
        self.sign = -1.0 if maximize else 1.0
        self._lower = np.array([axis.lower for axis in axes], float)
        self._upper = np.array([axis.upper for axis in axes], float)
        self._start = np.clip([float(axis.start) for axis in axes], self._lower, self._upper)
        self._is_free = (self._lower < self._upper) | keep_fixed
        self._is_log = np.array([axis.log for axis in axes])[self._is_free]
        self._free, self._log = self._is_free.nonzero()[0], self._is_log.nonzero()[0]
        self._integer = np.array([axis.integer for axis in axes])
        self._plain = len(self._free) == len(axes) and not (len(self._log) or self._integer.any())
        self.lower, self.upper = self.from_user(self._lower), self.from_user(self._upper)
        self._origin = self.from_user(self._start)
        self._limits = self.lower.tolist(), self.upper.tolist()
        self._bounded = bool(np.isfinite([self.lower, self.upper]).any())

    def from_user(self, x: Vector | Matrix) -> Vector | Matrix:
        """The method's coordinates for a point, or for a row of points."""
        z = np.asarray(x, float)[..., self._free]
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
        x[..., self._free] = free
        return np.where(self._integer, np.rint(x) + 0.0, x)  # adding zero turns -0 into 0

    def _exp(self, z: Vector | Matrix) -> Vector | Matrix:
        """Undo the log scale, so that the start and the bounds come back exactly."""
        at, among = self._free[self._log], self._log
        with np.errstate(over="ignore"):
            x = np.clip(np.exp(z), self._lower[at], self._upper[at])
        x = np.where(z == self.lower[among], self._lower[at], x)
        x = np.where(z == self.upper[among], self._upper[at], x)
        return np.where(z == self._origin[among], self._start[at], x)

    def locate(self, z: Vector) -> Key | Value:
        """The point to run for `z`, or its value if the bounds or constraints settle that."""
        if self._bounded:
            coordinates, (lower, upper) = np.asarray(z).tolist(), self._limits
            if any(map(operator.lt, coordinates, lower)) or any(
                map(operator.gt, coordinates, upper)
            ):
                return BARRIER
        x = self.to_user(z)
        if x.shape != self._start.shape:
            raise ValueError(f"the method asked for a point of shape {np.shape(z)}")
        values = x.tolist()
        if not all(map(math.isfinite, values)):
            return BARRIER
        if self.constraints and (lack := violation([c(values) for c in self.constraints])):
            return Value(lack, math.inf)
        return x.tobytes()

    def value(self, f: float | None, constraints: Sequence[float] = ()) -> Value:
        """What a run's result means to a method. `f` is None for a run that failed."""
        if f is None or math.isnan(f):
            return FAILED
        f *= self.sign
        if f == math.inf:
            return BARRIER
        if not constraints:
            return Value(0.0, f)
        return Value(violation(constraints), f).carrying(constraints)

    def f(self, value: Value) -> float | None:
        """The value in the user's terms, if it is feasible and finite."""
        return self.sign * value.f if value.usable else None

    def spaces(self, starts: int = 1, seed: int = 0) -> list[Space]:
        """One space for each start: the user's own, then a Latin hypercube over the bounds."""
        first = Space(
            start=self._origin,
            lower=self.lower,
            upper=self.upper,
            step=np.array([_step(self.axes[i]) for i in self._free.tolist()]),
            integer=self._integer[self._free],
            seed=seed,
            constrained=bool(self.constraints),
            violation=self._violation,
            from_user=self.from_user,
            margins=self._margins,
            free=self._is_free,
            log=self._is_log,
        )
        if starts == 1:
            return [first]
        rng, count = np.random.default_rng(seed), starts - 1
        strata = np.array([rng.permutation(count) for _ in self._free]).T
        shares = (strata + rng.random(strata.shape)) / count
        others = [
            replace(
                first,
                start=self._start_near(share, rng),
                seed=int(rng.integers(2**53)),
                own_start=False,
            )
            for share in shares
        ]
        return [first, *others]

    def _start_near(self, share: Vector, rng: np.random.Generator) -> Vector:
        """The point at `share` of the ranges, or a random feasible one if that is not feasible."""
        for _ in range(FEASIBLE_START_DRAWS):
            z = np.clip((1 - share) * self.lower + share * self.upper, self.lower, self.upper)
            if self._violation(z) == 0:
                break
            share = rng.random(len(share))
        return z

    def _margins(self, z: Vector) -> list[float]:
        x = self.to_user(z).tolist() if self.constraints else []
        return [constraint(x) for constraint in self.constraints]

    def _violation(self, z: Vector) -> float:
        found = self.locate(z)
        return found.violation if isinstance(found, Value) else 0.0


def _step(axis: Axis) -> float:
    if axis.step is None:
        return math.nan
    return math.log1p(axis.step / axis.start) if axis.log else axis.step
