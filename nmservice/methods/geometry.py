"""Measures of a simplex (Baudin 2010, chapter 2). They are taken about its first vertex."""

from collections.abc import Sequence

import numpy as np

from nmservice.methods.base import Matrix, Vector


def directions(vertices: Matrix) -> Matrix:
    """The edges from the first vertex, as columns."""
    return np.transpose(vertices[1:] - vertices[0])


def _lengths(vertices: Matrix) -> Vector:
    return np.hypot.reduce(vertices - vertices[0], axis=1, initial=0.0)  # type: ignore[no-any-return]


def sigma_plus(vertices: Matrix) -> float:
    """The longest edge from the first vertex."""
    return float(_lengths(vertices).max())


def sigma_minus(vertices: Matrix) -> float:
    """The shortest edge from the first vertex."""
    return float(_lengths(vertices)[1:].min())


def diameter(vertices: Matrix) -> float:
    """The longest edge of all."""
    return max(sigma_plus(vertices[first:]) for first in range(len(vertices)))


def nash_size(vertices: Matrix) -> float:
    return float(np.abs(directions(vertices)).sum())


def condition(vertices: Matrix) -> float:
    """How flat the simplex is: 1 for equal edges at right angles, infinite with no volume."""
    return float(np.linalg.cond(directions(vertices)))


def forward_gradient(vertices: Matrix, f: Sequence[float]) -> Vector:
    """The gradient of the plane through the values `f`. NaN unless all are finite."""
    edges, rises = directions(vertices).T, np.array([value - f[0] for value in f[1:]])
    if not (np.isfinite(edges).all() and np.isfinite(rises).all()):
        return np.full(vertices.shape[1], np.nan)
    return np.asarray(np.linalg.lstsq(edges, rises)[0], float)


def reflected(vertices: Matrix) -> Matrix:
    """The simplex reflected through its first vertex."""
    return np.asarray(2 * vertices[0] - vertices)


def centred_gradient(vertices: Matrix, f: Sequence[float], f_reflected: Sequence[float]) -> Vector:
    """The mean of the forward gradients of the simplex and its reflection."""
    return (forward_gradient(vertices, f) + forward_gradient(reflected(vertices), f_reflected)) / 2


def convergence_rate(first: Matrix, last: Matrix, iterations: int) -> float:
    """The mean factor by which one iteration changed the size (Han and Neumann 2006)."""
    return float((sigma_plus(last) / sigma_plus(first)) ** (1 / iterations))
