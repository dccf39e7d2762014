"""Asks for the check's points, and lays their values out as a table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nmservice.methods.base import FAILED, LATE, Batch, Points, Space, Step, Value
from nmservice.numerics.arrays import Matrix, Vector

FAR_BOUND = 1e3
"""In sizes. No step reaches a bound that is further off."""
NUDGE = 1e-9
"""A stand-in lies this share of the way to the other probes: another run, with the same value."""
STRAGGLERS = 0.15
"""The share of a batch that an asynchronous check runs twice rather than wait for."""


class Pace(NamedTuple):
    """How the job uses its workers."""

    batch: int = 0
    """So many points take no longer than one."""
    asynchronous: bool = False


class Probes:
    """Asks for each point once, and remembers the best."""

    def __init__(self, space: Space, x: Vector, value: Value, size: Vector, pace: Pace) -> None:
        self.space, self.x, self.value, self.size, self.pace = space, x, value, size, pace
        self.seen: dict[bytes, Value] = {}
        self.equalities, self.returned = 0, 1
        """How many of a row's numbers come from the run, as far as the runs so far have shown."""
        gaps = np.concatenate([x - space.lower, space.upper - x]) / np.tile(size, 2)
        self._bounds = (gaps < FAR_BOUND) & ~np.tile(space.integer, 2)
        self.bounds = int(self._bounds.sum())

    def about(self, x: Vector, value: Value) -> "Probes":
        """Probes round another point, which share the values seen."""
        other = Probes(self.space, x, value, self.size, self.pace)
        other.seen, other.equalities, other.returned = self.seen, self.equalities, self.returned
        return other

    def slack(self, x: Vector) -> Vector:
        """The cheap constraints and the bounds, each met when at least zero."""
        gaps = np.concatenate([x - self.space.lower, self.space.upper - x])[self._bounds]
        return np.concatenate([self.space.margins(x), gaps])

    def ask(self, points: Points) -> Step[list[Value]]:
        new = {x.tobytes(): x for x in points if x.tobytes() not in self.seen}
        if new:
            self.seen.update(zip(new, (yield list(new.values())), strict=True))
        return [self._note(x, self.seen[x.tobytes()]) for x in points]

    def table(self, points: Points) -> Step[Matrix | None]:
        """A row for each point, or None unless all are finite.

        It holds f, the returned equalities and constraints, the cheap constraints and the bounds.
        """
        values = yield from self._insist(np.asarray(points))
        rows = [self.row(x, value) for x, value in zip(points, values, strict=True)]
        return np.array(rows) if np.isfinite(rows).all() else None

    def row(self, x: Vector, value: Value) -> Vector:
        returned = [value.f, *value.equalities, *value.margins]
        whole = len(returned) == self.returned
        return np.concatenate([returned if whole else [np.nan] * self.returned, self.slack(x)])

    def _note(self, x: Vector, value: Value) -> Value:
        if value is not LATE:
            self.seen[x.tobytes()] = value
            self.equalities = max(self.equalities, len(value.equalities))
            self.returned = max(self.returned, 1 + len(value.equalities) + len(value.margins))
            if value < self.value:
                self.x, self.value = x, value
        return value

    def _insist(self, points: Matrix) -> Step[Sequence[Value]]:
        """A model needs every probe, so the few that fail or are slow get a stand-in."""
        new = np.array([x for x in points if x.tobytes() not in self.seen])
        spare = int(STRAGGLERS * len(new)) * self.pace.asynchronous
        if spare:
            for x, value in zip(new, (yield Batch(new, len(new) - spare)), strict=True):
                self._note(x, value)
        else:
            yield from self.ask(new)
        values = [self.seen.get(x.tobytes(), LATE) for x in points]
        stand_ins = points + NUDGE * (points[:-1].sum(axis=0) / max(len(points) - 1, 1) - points)
        while late := [i for i, value in enumerate(values) if value is LATE]:
            both = np.vstack([points[late], stand_ins[late]])
            for i, x, value in zip(late * 2, both, (yield Batch(both, len(late))), strict=True):
                if self._note(x, value) is not LATE:
                    values[i] = value
        failed = [i for i, value in enumerate(values) if value == FAILED]
        if len(points) > 1 and len(failed) <= 1 + len(points) // 8:
            for i, value in zip(failed, (yield from self.ask(stand_ins[failed])), strict=True):
                values[i] = value
        return values
