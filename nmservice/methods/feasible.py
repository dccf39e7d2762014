"""Finds feasible points near a given one. It uses the bounds and cheap constraints, so no run."""

import numpy as np

from nmservice.methods.base import Space
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.distance import least_distance

NEWTON_STEPS = 30


def project(space: Space, x: Vector, scale: Vector, room: float = 0.0) -> Vector | None:
    """A point near `x`, in units of `scale`, that is `room` such units inside every constraint.

    Integer variables keep their values. None if Newton's method finds no such point.
    """
    scale = np.where(space.integer, 0.0, scale)
    lower, upper = space.lower + room * scale, space.upper - room * scale
    x = x.clip(lower, upper)
    if not space.constrained:
        return x
    for attempt in range(NEWTON_STEPS):
        margins = np.array(space.margins(x))
        if room == 0 and (margins >= 0).all():
            return x
        slopes = _slopes(space, x, scale, margins)
        lengths = np.linalg.norm(slopes, axis=1)
        if (margins >= room * lengths).all():
            return x
        # Aim a little inside, or the steps would close in from outside for ever.
        extra = 0.1 * room * lengths + attempt * (1e-14 * lengths + 1e-4 * np.maximum(-margins, 0))
        gaps = np.concatenate([x - lower, upper - x]) / np.tile(np.where(scale, scale, 1), 2)
        sides = np.vstack([np.eye(len(x)), -np.eye(len(x))])[gaps < 1e12]
        needs = np.concatenate([room * lengths + extra - margins, -gaps[gaps < 1e12]])
        found = least_distance(np.vstack([slopes, sides]), needs)
        if found is None:
            break
        x = (x + found[0] * scale).clip(lower, upper)
    return None


def _slopes(space: Space, x: Vector, scale: Vector, margins: Vector) -> Matrix:
    """The constraints' gradients, one a row, in units of `scale`."""
    steps = np.maximum(1e-7 * scale, 1e-11 * np.abs(x)) + 1e-300
    steps = np.where(x + steps > space.upper, -steps, steps)
    rises = np.array([space.margins(y) for y in x + np.diag(steps)]) - margins
    return np.asarray(rises.T * (scale / steps))
