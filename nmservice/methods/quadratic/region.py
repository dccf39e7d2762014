"""The trust region: its coordinates, and the points worth trying in it."""

import numpy as np

from nmservice.methods.base import Space
from nmservice.methods.feasible import project
from nmservice.methods.quadratic.model import Polynomials
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.trust_region import Walls, press, within_walls

SHORTEST, LONGEST = 0.6, 5.0
"""Of a round's steps, in radii of the region."""
SPREAD, LEAST_SPREAD = 0.6, 0.15
"""The samples' distance from the path, as a share of the shortest step or of this many radii."""
STRETCH, MOST_STRETCH = 0.2, 0.4
"""A round undoes this power of the differences in curvature, up to this logarithm."""
TOUCH = 1e-6
"""A point this many radii from a bound is put on it."""
CLEARANCE = 1e-3
"""Steps aim this many radii inside a constraint, whose model is not exact."""
PINNED = 0.3
"""An integer variable is held once the region reaches less far than this along it."""


class Region:
    """The points `centre + frame @ z` for z in the unit ball."""

    def __init__(self, space: Space, centre: Vector, frame: Matrix) -> None:
        self.space, self.centre, self.frame = space, centre, frame
        self.extent: Vector = np.linalg.norm(frame, axis=1)
        """How far the region reaches along each variable."""
        self.axes = frame / self.extent[:, None]

    def local(self, points: Matrix) -> Matrix:
        return np.linalg.solve(self.axes, ((points - self.centre) / self.extent).T).T

    def point(self, z: Vector) -> Vector:
        """The point to ask for: within the bounds, and the cheap constraints if that can be."""
        space, x = self.space, self.centre + self.frame @ z
        x = np.where(space.integer, np.rint(x), x)
        x = np.where(x < space.lower + TOUCH * self.extent, space.lower, x)
        x = np.where(x > space.upper - TOUCH * self.extent, space.upper, x)
        inside = project(space, x, self.extent) if space.constrained else None
        return x if inside is None else inside

    def bounds(self) -> Walls:
        pinned = self.space.integer & (self.extent < PINNED)
        gaps = np.array([self.space.upper - self.centre, self.centre - self.space.lower])
        room = np.where(pinned, TOUCH, gaps / self.extent).ravel()
        near = room < 10 * LONGEST
        return Walls(np.vstack([self.axes, -self.axes])[near], room[near])

    def reshaped(self, stiffness: Matrix, factor: float) -> Matrix:
        """The frame scaled by `factor`, and made a little longer along valleys."""
        curvatures, directions = np.linalg.eigh(stiffness)
        sizes = np.log(np.abs(curvatures) + 1e-8 * np.abs(curvatures).max() + 1e-300)
        stretch = np.clip(STRETCH * (sizes.mean() - sizes), -MOST_STRETCH, MOST_STRETCH)
        frame = self.frame @ (directions * np.exp(stretch - stretch.mean()) * factor)
        # It must stay invertible, fit the bounds, and be wider than the rounding of x.
        extent, space = np.linalg.norm(frame, axis=1), self.space
        turn, widths, _ = np.linalg.svd(frame / extent[:, None])
        extent = np.clip(extent, 1e-16 * np.abs(self.centre), space.upper - space.lower)
        return np.asarray(extent.clip(1e-150, 1e150)[:, None] * turn * np.maximum(widths, 1e-10))


class Landscape:
    """A region as the model sees it. The model's columns after the first are constraints."""

    def __init__(self, model: Polynomials, bounds: Walls) -> None:
        self.model, self.bounds, self.size = model, bounds, bounds.normals.shape[1]

    def steps(self, count: int) -> list[Vector]:
        """Points on a path down the model. Each goes on from the last, so the path can curve."""
        lengths = np.geomspace(SHORTEST, LONGEST, count) if count > 1 else np.array([1.5])
        z, steps = np.zeros(self.size), list[Vector]()
        for length in np.diff(lengths, prepend=0):
            z = self._descend(z, length)
            if not steps or np.linalg.norm(z - steps[-1]) > 0.06 * np.linalg.norm(z):
                steps.append(z)
        return steps

    def samples(self, steps: list[Vector], directions: Matrix, count: int) -> list[Vector]:
        """Points about the steps, in those `directions` where the model has most to learn."""
        around = steps[min(1, len(steps) - 1)]
        moves = SPREAD * np.clip(np.linalg.norm(steps[0]), LEAST_SPREAD, 1) * directions
        doubts, chosen = self.model.covariance(np.vstack([around + moves, *steps])), list[int]()
        for turn in range(len(steps) + count):
            left = doubts.diagonal()[: len(moves)].copy()
            left[chosen[len(steps) :]] = -np.inf
            chosen.append(index := len(moves) + turn if turn < len(steps) else int(left.argmax()))
            # What is left in doubt once that point's value is known.
            doubts -= np.outer(doubts[index], doubts[index]) / (abs(doubts[index, index]) + 1e-12)
        # A mirror image in a wall shows more than a point on it would.
        walls, _ = self._walls(around)
        moves = moves[chosen[len(steps) :]]
        return [around + walls.project(2 * walls.project(move)[0] - move)[0] for move in moves]

    def stiffness(self, z: Vector) -> Matrix:
        """The curvature at `z`, plus the cost of leaving each wall that holds it there."""
        _, hessian, walls, forces = self._expand(z)
        return hessian + (walls.normals.T * forces) @ walls.normals

    def _descend(self, z: Vector, radius: float) -> Vector:
        gradient, hessian, walls, _ = self._expand(z)
        for share in (1, 0.4, 0.1):
            moved = z + within_walls(gradient, hessian, share * radius, walls)
            for _ in range(2 if len(self.model.origin) > 1 else 0):  # constraints curve away
                moved = moved + self._walls(moved)[0].project(np.zeros(self.size))[0]
            if self.model.changes(moved)[0] < self.model.changes(z)[0]:
                return moved
        return z

    def _expand(self, z: Vector) -> tuple[Vector, Matrix, Walls, Vector]:
        """At `z`: the gradient, the Lagrangian's Hessian, the walls and the forces on them."""
        gradient, (walls, slopes) = self.model.gradients(z)[0], self._walls(z)
        hessian = self.model.hessian(z, np.append(1, 0 * slopes))
        _, forces = press(gradient, hessian, 1, walls)
        if (multipliers := forces[: len(slopes)] / slopes).any():
            hessian = self.model.hessian(z, np.append(1, -multipliers))
        return gradient, hessian, walls, forces

    def _walls(self, z: Vector) -> tuple[Walls, Vector]:
        """The constraints and then the bounds as seen from `z`, and each constraint's slope."""
        normals, room = self.bounds.normals, self.bounds.room - self.bounds.normals @ z
        if len(self.model.origin) == 1:
            return Walls(normals, room), np.zeros(0)
        gradients = self.model.gradients(z)[1:]
        slopes = np.linalg.norm(gradients, axis=1) + 1e-100
        margins = (self.model.origin + self.model.changes(z))[1:] / slopes - CLEARANCE
        margins = np.where(slopes > 1e-100, np.minimum(margins, 1e6), 1e6)
        normals = np.vstack([-gradients / slopes[:, None], normals])
        return Walls(normals, np.append(margins, room)), slopes
