"""The shortest step into a polyhedron."""

import numpy as np

from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.spaces import null_space, unit_rows


def least_distance(normals: Matrix, needs: Vector) -> tuple[Vector, Vector] | None:
    """The shortest u with `normals @ u >= needs` and its multipliers, or None if there is none.

    Lawson and Hanson (1974, chapter 23) turn this into non-negative least squares.
    """
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    needs = needs / lengths
    if not (np.isfinite(needs).all() and np.isfinite(lengths).all()):
        return None
    unit = needs.max(initial=0)
    if unit == 0:
        return np.zeros(normals.shape[1]), np.zeros(len(needs))
    columns = np.vstack([normals.T / lengths, np.maximum(needs / unit, -1e8)])
    target = np.zeros(len(columns))
    target[-1] = 1
    weights = nonnegative_fit(columns, target)
    residual = target - columns @ weights
    if not residual[-1] > 1e-13:
        return None
    factor = unit / residual[-1]
    return -residual[:-1] * factor, weights * factor / lengths


def least_distance_on(
    normals: Matrix, needs: Vector, rows: Matrix, targets: Vector
) -> Vector | None:
    """The shortest u with `normals @ u >= needs` and `rows @ u == targets`, or None.

    Equations that contradict each other are met in the least-squares sense.
    """
    if not (np.isfinite(rows).all() and np.isfinite(targets).all()):
        return None
    rows, lengths = unit_rows(rows)
    nearest, free = np.linalg.lstsq(rows, targets / lengths, rcond=1e-9)[0], null_space(rows)
    reduced = normals @ free.T
    # Rounding must not lend a slope to a constraint that the equations settle.
    reduced[np.linalg.norm(reduced, axis=1) < 1e-9 * np.linalg.norm(normals, axis=1)] = 0
    found = least_distance(reduced, needs - normals @ nearest)
    return None if found is None else np.asarray(nearest + found[0] @ free)


def nonnegative_fit(columns: Matrix, target: Vector) -> Vector:
    """The weights, none negative, whose combination of the columns comes nearest the target."""
    weights = np.zeros(columns.shape[1])
    for _ in range(3 * len(weights)):
        used = weights > 0
        pull = np.where(used, 0, columns.T @ (target - columns @ weights))
        if pull.max() <= 1e-14:
            break
        used[pull.argmax()] = True
        while True:
            trial = np.zeros(len(weights))
            trial[used] = np.linalg.lstsq(columns[:, used], target)[0]
            negative = np.flatnonzero(trial < 0)
            if not len(negative):
                break
            shares = weights[negative] / (weights[negative] - trial[negative])
            weights = np.maximum(weights + shares.min() * (trial - weights), 0)
            used[negative[shares.argmin()]] = False
        if np.array_equal(trial, weights):
            break
        weights = trial
    return weights
