"""Steps that lower a quadratic within a ball and behind flat walls."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.distance import least_distance
from nmservice.numerics.spaces import null_space

MOST_PASSES = 10
FEWEST_BEYOND = 4
"""Fewer points than this can be walled off by chance."""


class Walls(NamedTuple):
    """The steps s with `normals @ s <= room`. Each normal has length 1."""

    normals: Matrix
    room: Vector

    @classmethod
    def between(cls, points: Matrix, beyond: NDArray[np.bool_]) -> "Walls":
        """The wall with the widest margin that shuts out the points `beyond`, if any wall does."""
        if FEWEST_BEYOND <= beyond.sum() < len(points):
            # The offset is one more unknown. Its long column makes its size count for little.
            rows = np.column_stack([points, np.full(len(points), -10.0)])
            found = least_distance(np.where(beyond[:, None], rows, -rows), np.ones(len(rows)))
            if found:
                plane = found[0] / np.linalg.norm(found[0][:-1])
                return cls(plane[None, :-1], 10 * plane[-1:])
        return cls(points[:0], np.zeros(0))

    def joined(self, other: "Walls") -> "Walls":
        return Walls(np.vstack([self.normals, other.normals]), np.append(self.room, other.room))

    def allow(self, step: Vector) -> bool:
        return bool((self.normals @ step <= self.room).all())

    def project(self, step: Vector) -> tuple[Vector, Vector]:
        """The nearest step that the walls allow, and how far each of them pushed it."""
        excess = self.normals @ step - self.room
        found = None if self.allow(step) else least_distance(-self.normals, excess)
        return (step + found[0], found[1]) if found else (step, np.zeros(len(excess)))


def within_ball(gradient: Vector, hessian: Matrix, radius: float) -> Vector:
    """The trust-region step, by Newton's method on the multiplier (Moré and Sorensen, 1983)."""
    curvatures, directions = np.linalg.eigh(hessian)
    slopes = directions.T @ gradient
    curvatures = curvatures - min(curvatures[0], 0)
    multiplier = max((np.abs(slopes) / radius - curvatures).max(), 1e-14 * curvatures[-1], 1e-100)
    for _ in range(MOST_PASSES):
        step = slopes / (curvatures + multiplier)
        square = step @ step
        if square < (1.02 * radius) ** 2:
            break
        multiplier += (
            (square**0.5 / radius - 1) * square / (step**2 @ (1 / (curvatures + multiplier)))
        )
    return np.asarray(-directions @ step)


def press(gradient: Vector, hessian: Matrix, radius: float, walls: Walls) -> tuple[Vector, Vector]:
    """A gradient step short enough to go downhill, and the force on each wall that stops it."""
    stiffness = np.linalg.norm(hessian) + np.linalg.norm(gradient) / radius + 1e-100
    step, pushes = walls.project(-gradient / stiffness)
    return step, pushes * stiffness


def within_walls(gradient: Vector, hessian: Matrix, radius: float, walls: Walls) -> Vector:
    """A gradient step finds the walls that hold; then a trust-region step slides along them."""
    step = within_ball(gradient, hessian, radius)
    if walls.allow(step):
        return step
    step, forces = press(gradient, hessian, radius, walls)
    held = forces > 0
    for _ in range(MOST_PASSES):
        face = null_space(walls.normals[held])
        if not len(face):
            break
        slope = face @ (gradient + hessian @ step)
        move = within_ball(slope, face @ hessian @ face.T, radius) @ face
        room, approach = np.maximum(walls.room - walls.normals @ step, 0), walls.normals @ move
        hit = np.flatnonzero(~held & (approach > room))
        if not len(hit):
            return np.asarray(step + move)
        shares = room[hit] / approach[hit]
        step, held[hit[shares.argmin()]] = step + shares.min() * move, True
    return step
