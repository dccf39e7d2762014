"""How a method goes on without its slowest runs, and takes their values when they come."""

import math
from typing import NamedTuple

import numpy as np

from nmservice.methods.base import LATE, Batch, Step, Value
from nmservice.numerics.arrays import Matrix, Vector

SHARE = 0.25
"""Of a batch. The method goes on once this many slots are free."""
OVERDUE = 2
"""A run is given up once this many batches of others have ended since it began. By then the
search has moved on, and a run that hangs would keep its slot for nothing."""


class Exchange(NamedTuple):
    """A method keeps `running` and `ages` in its state, for its next exchange."""

    points: Matrix
    """Those whose runs have ended, in the order that they were asked for."""
    values: list[Value]
    running: Matrix
    ages: Vector
    """For each running point, how many runs have ended since it began."""

    def values_at(self, points: Matrix) -> list[Value]:
        """`LATE` for a point whose run has not ended."""
        ended = {x.tobytes(): value for x, value in zip(self.points, self.values, strict=True)}
        return [ended.get(x.tobytes(), LATE) for x in points]


def exchange(
    running: Matrix, ages: Vector, new: Matrix, batch: int, asynchronous: bool
) -> Step[Exchange]:
    """Start `new` beside the points still `running`, and wait for all, or for enough free slots.

    The next exchange has room for `batch - len(running)` new points, which is at least one.
    """
    points, ages = np.vstack([running, new]), np.append(ages, np.zeros(len(new)))
    least = max(len(points) - batch + math.ceil(SHARE * batch), 1)
    values = yield Batch(points, least) if asynchronous and least < len(points) else points
    late = np.array([value is LATE for value in values])
    # A first design can be several batches long, and its last points have waited for a slot.
    ages = ages + min((~late).sum(), batch)
    kept = late & (ages < OVERDUE * batch)
    ended = [value for value in values if value is not LATE]
    return Exchange(points[~late], ended, points[kept], ages[kept])


def one_more(got: Exchange) -> Step[Exchange]:
    """Wait for another of the running points, and start none."""
    values = yield Batch(got.running, least=1)
    late = np.array([value is LATE for value in values])
    points, ended = got.running[~late], [value for value in values if value is not LATE]
    running = got.running[late], got.ages[late]
    return Exchange(np.vstack([got.points, points]), got.values + ended, *running)
