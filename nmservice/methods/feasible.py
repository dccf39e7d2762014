"""Finds feasible points near a given one. It uses the bounds and cheap constraints, so no run."""

from collections.abc import Callable

import numpy as np

from nmservice.methods.base import Space
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.distance import least_distance, least_distance_on
from nmservice.numerics.spaces import null_space, unit_rows

NEWTON_STEPS = 30
EXACT = 1e-6
"""Equalities are met to this share of their tolerance if rounding allows, since what is left of
them shows as noise in the objective."""
RELAXATIONS = 1, 0.5, 0.1, 0.01
"""Shares of the violation that a step tries to remove, where the bounds forbid removing it all."""
BACKTRACKING = 0.5 ** np.arange(40)


def project(space: Space, x: Vector, scale: Vector, room: float = 0.0) -> Vector | None:
    """A point near `x`, in units of `scale`, that is `room` such units inside every inequality.

    It also meets the cheap equalities. Integer variables keep their values. None if Newton's
    method finds no such point.
    """
    scale = np.where(space.integer, 0.0, scale)
    lower, upper = space.lower + room * scale, space.upper - room * scale
    x = x.clip(lower, upper)
    if space.equalities(x):
        return _onto_equalities(space, x, scale, room)
    if not space.constrained:
        return x
    for attempt in range(NEWTON_STEPS):
        margins = np.array(space.margins(x))
        if room == 0 and (margins >= 0).all():
            return x
        slopes = _slopes(space, space.margins, x, scale)
        lengths = np.linalg.norm(slopes, axis=1)
        if (margins >= room * lengths).all():
            return x
        # Aim a little inside, or the steps would close in from outside for ever.
        extra = 0.1 * room * lengths + attempt * (1e-14 * lengths + 1e-4 * np.maximum(-margins, 0))
        sides, gaps = _sides(x, scale, lower, upper)
        needs = np.concatenate([room * lengths + extra - margins, -gaps])
        found = least_distance(np.vstack([slopes, sides]), needs)
        if found is None:
            break
        x = (x + found[0] * scale).clip(lower, upper)
    return None


def tangent(space: Space, x: Vector, scale: Vector) -> Matrix:
    """Orthonormal rows, in units of `scale`, that span the moves along the cheap equalities.

    Integer variables do not move.
    """
    slopes = _slopes(space, space.equalities, x, np.where(space.integer, 0.0, scale), 1e-5)
    normals = unit_rows(np.nan_to_num(slopes))[0]
    return null_space(np.vstack([normals, np.eye(len(x))[space.integer]]))


def _onto_equalities(space: Space, x: Vector, scale: Vector, room: float) -> Vector | None:
    """Newton's method with a line search, since the equalities may be far off and curved."""
    lower, upper = space.lower + room * scale, space.upper - room * scale
    tolerance, met, left = space.equality_tolerance, None, np.inf
    for _ in range(2 * NEWTON_STEPS):
        errors, margins = np.array(space.equalities(x)), np.array(space.margins(x))
        slopes, error = _slopes(space, space.margins, x, scale), np.abs(errors).max()
        lengths = np.linalg.norm(slopes, axis=1)
        if error <= tolerance and (margins >= room * lengths).all():
            if error <= EXACT * tolerance or error > left / 2:
                return x
            met, left = x, error
        tangents = _slopes(space, space.equalities, x, scale, 1e-5)
        sides, gaps = _sides(x, scale, lower, upper)
        inside = (1.1 * room + 1e-11) * lengths + 1e-15 * np.abs(slopes) @ _size(x, scale)
        lacks, step = inside - margins, None
        for share in RELAXATIONS:
            needs = np.append(np.minimum(lacks, share * lacks), -gaps)
            step = least_distance_on(np.vstack([slopes, sides]), needs, tangents, -share * errors)
            if step is not None:
                break
        if step is None:
            break
        weights = 1 / (np.append(np.linalg.norm(tangents, axis=1), lengths) + 1e-100)
        before = _distance(space, x, inside, weights)
        trials = ((x + share * step * scale).clip(lower, upper) for share in BACKTRACKING)
        closer = next((y for y in trials if _distance(space, y, inside, weights) < before), None)
        if closer is None:
            break
        x = closer
    return met


def _distance(space: Space, x: Vector, inside: Vector, weights: Vector) -> float:
    """The weighted norm of the equalities, and of what the inequalities lack of `inside`."""
    lacks = np.append(space.equalities(x), np.maximum(inside - space.margins(x), 0))
    return float(np.linalg.norm(weights * lacks))


def _size(x: Vector, scale: Vector) -> Vector:
    return np.abs(x) / np.where(scale, scale, 1)


def _sides(x: Vector, scale: Vector, lower: Vector, upper: Vector) -> tuple[Matrix, Vector]:
    """The inward normals of the bounds, and the distances to them in units of `scale`."""
    gaps = np.concatenate([x - lower, upper - x]) / np.tile(np.where(scale, scale, 1), 2)
    return np.vstack([np.eye(len(x)), -np.eye(len(x))])[gaps < 1e12], gaps[gaps < 1e12]


def _slopes(
    space: Space,
    constraints: Callable[[Vector], list[float]],
    x: Vector,
    scale: Vector,
    share: float = 1e-7,
) -> Matrix:
    """The gradients, one a row, in units of `scale`, from differences over `share` of it."""
    if not (values := constraints(x)):
        return np.zeros((0, len(x)))
    steps = np.maximum(share * scale, 1e-11 * np.abs(x)) + 1e-300
    steps = np.where(x + steps > space.upper, -steps, steps)
    rises = np.array([constraints(y) for y in x + np.diag(steps)]) - values
    return np.asarray(rises.T * (scale / steps))
