"""Trust-region subproblems: steps that lower `gradient @ s + s @ hessian @ s / 2`."""

from typing import NamedTuple

import numpy as np

from nmservice.numerics.arrays import Mask, Matrix, Vector
from nmservice.numerics.distance import least_distance, least_distance_on
from nmservice.numerics.spaces import null_space

MOST_PASSES = 10
FEWEST_OUTSIDE = 4
"""Fewer points than this can be separated from the rest by chance."""


class Polyhedron(NamedTuple):
    """The steps s with `normals @ s <= room`. Each normal has length 1."""

    normals: Matrix
    room: Vector

    @classmethod
    def separating(cls, points: Matrix, outside: Mask) -> "Polyhedron":
        """The half-space with the widest margin that leaves out just the points `outside`.

        This is a hard-margin support vector machine. It is the whole space if no plane parts them.
        """
        if FEWEST_OUTSIDE <= outside.sum() < len(points):
            # The offset is one more unknown. Its long column makes its size count for little.
            rows = np.column_stack([points, np.full(len(points), -10.0)])
            found = least_distance(np.where(outside[:, None], rows, -rows), np.ones(len(rows)))
            if found:
                plane = found[0] / np.linalg.norm(found[0][:-1])
                return cls(plane[None, :-1], 10 * plane[-1:])
        return cls(points[:0], np.zeros(0))

    def intersection(self, other: "Polyhedron") -> "Polyhedron":
        normals = np.vstack([self.normals, other.normals])
        return Polyhedron(normals, np.append(self.room, other.room))

    def within(self, basis: Matrix, start: Vector) -> tuple["Polyhedron", Vector]:
        """The v for which `start + v @ basis` lies no further outside than `start` does.

        It comes with the lengths that its normals were divided by.
        """
        normals = self.normals @ basis.T
        lengths = np.linalg.norm(normals, axis=1)
        lengths[lengths < 1e-9] = np.inf  # the basis cannot move toward such a side
        room = np.maximum(self.room - self.normals @ start, 0)
        return Polyhedron(normals / lengths[:, None], room / lengths), lengths

    def contains(self, step: Vector) -> bool:
        return bool((self.normals @ step <= self.room).all())

    def project(self, step: Vector) -> tuple[Vector, Vector]:
        """The nearest step inside, and the multipliers. An empty polyhedron changes nothing."""
        excess = self.normals @ step - self.room
        found = None if self.contains(step) else least_distance(-self.normals, excess)
        return (step + found[0], found[1]) if found else (step, np.zeros(len(excess)))


def within_ball(gradient: Vector, hessian: Matrix, radius: float) -> Vector:
    """Minimize the quadratic subject to `|s| <= radius`.

    This is Newton's method on the multiplier (Moré and Sorensen, 1983), without their hard case.
    """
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


def cauchy_step(
    gradient: Vector, hessian: Matrix, radius: float, limits: Polyhedron
) -> tuple[Vector, Vector]:
    """Minimize `gradient @ s + bound * |s|^2 / 2` within `limits`, and give the multipliers.

    The bound exceeds every curvature, so this projected gradient step lowers the quadratic too
    (Conn, Gould and Toint, 2000, chapter 12).
    """
    bound = np.linalg.norm(hessian) + np.linalg.norm(gradient) / radius + 1e-100
    step, multipliers = limits.project(-gradient / bound)
    return step, multipliers * bound


def within_polyhedron(
    gradient: Vector, hessian: Matrix, radius: float, limits: Polyhedron
) -> Vector:
    """Roughly minimize the quadratic subject to `limits` and `|s| <= radius`.

    The Cauchy step gives the active set. Trust-region steps in its null space follow, and each
    constraint that blocks one joins the set (as in Lin and Moré, 1999).
    """
    step = within_ball(gradient, hessian, radius)
    if limits.contains(step):
        return step
    step, multipliers = cauchy_step(gradient, hessian, radius, limits)
    active = multipliers > 0
    for _ in range(MOST_PASSES):
        face = null_space(limits.normals[active])
        if not len(face):
            break
        slope = face @ (gradient + hessian @ step)
        move = within_ball(slope, face @ hessian @ face.T, radius) @ face
        room, approach = np.maximum(limits.room - limits.normals @ step, 0), limits.normals @ move
        blocking = np.flatnonzero(~active & (approach > room))
        if not len(blocking):
            return np.asarray(step + move)
        shares = room[blocking] / approach[blocking]
        step, active[blocking[shares.argmin()]] = step + shares.min() * move, True
    return step


def normal_step(limits: Polyhedron, rows: Matrix, targets: Vector, radius: float) -> Vector:
    """Go toward the nearest s in `limits` with `rows @ s == targets`, as far as `radius`.

    If there is none, go toward the equations alone, as far as `limits` allow.
    """
    step = least_distance_on(-limits.normals, -limits.room, rows, targets)
    if step is None:
        toward = np.linalg.lstsq(rows, targets, rcond=1e-9)[0].astype(float)
        step = limits.project(shortened(toward, radius))[0]
    return shortened(step, radius)


def shortened(step: Vector, radius: float) -> Vector:
    """The step, cut back to `radius` if it is longer."""
    return np.asarray(step * radius / max(float(np.linalg.norm(step)), radius))


def tangential_step(
    gradient: Vector,
    hessian: Matrix,
    radius: float,
    limits: Polyhedron,
    rows: Matrix,
    normal: Vector,
) -> Vector:
    """Go on from the `normal` step to lower the quadratic, with `rows @ s` held as it is."""
    tangents = null_space(rows)
    if not len(tangents):
        return normal
    reduced = tangents @ (gradient + hessian @ normal), tangents @ hessian @ tangents.T
    left = float(np.sqrt(radius**2 - normal @ normal))
    return normal + within_polyhedron(*reduced, left, limits.within(tangents, normal)[0]) @ tangents
