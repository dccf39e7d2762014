"""The lowest point of a model within its constraints, by sequential quadratic programming."""

from typing import NamedTuple

import numpy as np

from nmservice.methods.base import Space
from nmservice.methods.supervision.check.stencil import Model
from nmservice.methods.supervision.tuning import TRUST
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.distance import least_distance, nonnegative_fit
from nmservice.numerics.spaces import null_space

STEPS = 25


class Lowest(NamedTuple):
    offset: Vector
    settled: bool
    """Whether the steps converged, within reach."""
    weights: Vector
    """The Lagrangian is this combination of f and the constraints."""
    held: Matrix
    """The unit normals of the constraints and bounds that hold the point."""


def lowest(model: Model, space: Space, offset: Vector) -> Lowest | None:
    """Minimize the first quadratic where the others are at least zero, within the bounds.

    Each step solves a quadratic program on the Lagrangian's curvature (Nocedal and Wright, 2006,
    chapter 18), as a least-distance problem. None if the constraints cannot be met.
    """
    if (free := _free_minimum(model, space)) is not None:
        return free
    n, count = len(offset), len(model.values) - 1
    lower = np.maximum(model.offset(space.lower), -TRUST.reach)
    upper = np.minimum(model.offset(space.upper), TRUST.reach)
    multipliers = None
    for attempt in range(STEPS):
        change, slopes = model.at(offset)
        normals = np.vstack([slopes[1:], np.eye(n), -np.eye(n)])
        slack = np.concatenate([(model.values + change)[1:], offset - lower, upper - offset])
        if multipliers is None:
            multipliers = _first_multipliers(normals, slack, slopes[0])
        weights, held = _holding(multipliers, normals, count)
        root = _inverse_root(model.curvature(weights), slopes[0], held)
        if root is None:
            return None
        newton = -root @ (root.T @ slopes[0])
        found = least_distance(normals @ root, -slack - normals @ newton)
        if found is None:
            return None
        step, multipliers = newton + root @ found[0], found[1]
        # Early steps are kept short, until the curvature of a constraint has come into play.
        length, longest = np.abs(step).max(), 500 * 2**attempt if count else np.inf
        if length > longest:
            offset = offset + step * (longest / length)
            continue
        at_bound = multipliers[count:].reshape(2, n) > 0
        offset = np.select(list(at_bound), [lower, upper], (offset + step).clip(lower, upper))
        if length < 1e-6:
            break
    assert multipliers is not None
    settled = length < 1e-2 and np.abs(offset).max() < TRUST.reach
    # Constraints that oppose each other, as those of an equality do, hold a point only by rounding.
    force = max(np.abs(slopes[0]).max(), np.abs(model.curvatures[0]).max())
    settled &= multipliers @ np.abs(normals).max(axis=1) <= 1e5 * force
    return Lowest(offset, bool(settled), *_holding(multipliers, normals, count))


def _free_minimum(model: Model, space: Space) -> Lowest | None:
    """The usual case in one step: a bowl with no constraint, whose minimum is near and inside."""
    if len(model.values) > 1 or not np.isfinite(model.curvatures).all():
        return None
    bends, directions = np.linalg.eigh(model.curvatures[0])
    offset = -directions @ (model.slopes[0] @ directions / bends)
    if bends[0] > 0 and np.abs(offset).max() < TRUST.reach and space.feasible(model.point(offset)):
        return Lowest(offset, True, np.ones(1), np.empty((0, len(offset))))
    return None


def _first_multipliers(normals: Matrix, slack: Vector, slope: Vector) -> Vector:
    """Those with which the constraints nearby best balance the slope."""
    lengths, size = np.linalg.norm(normals, axis=1), np.abs(slope).max()
    near, multipliers = (slack < 100 * lengths) & (lengths > 0), np.zeros(len(slack))
    if size > 0 and np.isfinite(lengths).all():
        shares = nonnegative_fit(normals[near].T / lengths[near], slope / size)
        multipliers[near] = shares * size / lengths[near]
    return multipliers


def _holding(multipliers: Vector, normals: Matrix, count: int) -> tuple[Vector, Matrix]:
    held = normals[(multipliers > 0) & normals.any(axis=1)]
    return np.append(1.0, -multipliers[:count]), held / np.linalg.norm(held, axis=1)[:, None]


def _inverse_root(curvature: Matrix, slope: Vector, held: Matrix) -> Matrix | None:
    """R, where R R' is the inverse of the curvature after it is made positive.

    Stiffening it across the constraints that hold the point does not move the solution.
    """
    size = max(np.abs(curvature).max(), np.abs(slope).max())
    if not (0 < size < np.inf and np.isfinite(held).all()):
        return None
    bends, directions = np.linalg.eigh(curvature / size + held.T @ held)
    floor = max(1e-14, np.abs(slope).max() / size * 1e-8)
    return np.asarray(directions / np.sqrt(np.maximum(np.abs(bends), floor)) / np.sqrt(size))


def softest(model: Model, found: Lowest, count: int) -> tuple[Vector, Matrix]:
    """The least curvatures along the constraints that hold the point, and their directions."""
    along = null_space(found.held) if len(found.held) else np.eye(len(found.offset))
    bends, directions = np.linalg.eigh(along @ model.curvature(found.weights) @ along.T)
    return bends[:count], directions.T[:count] @ along
