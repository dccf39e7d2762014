"""The trust region: an ellipsoid, and the coordinates in which it is the unit ball."""

import numpy as np

from nmservice.methods.base import Space
from nmservice.methods.feasible import project
from nmservice.methods.quadratic.tuning import NOISE, REGION, STEPS
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.trust_region import Polyhedron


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
        x = np.where(x < space.lower + REGION.on_bound * self.extent, space.lower, x)
        x = np.where(x > space.upper - REGION.on_bound * self.extent, space.upper, x)
        inside = project(space, x, self.extent) if space.constrained else None
        return x if inside is None else inside

    def curvature(self, hessian: Matrix) -> Matrix:
        """A Hessian in these coordinates, as one in the method's."""
        inverse = np.linalg.inv(self.axes) / self.extent
        return np.asarray(inverse.T @ hessian @ inverse)

    def bounds(self) -> Polyhedron:
        pinned = self.space.integer & (self.extent < REGION.integer_extent)
        gaps = np.array([self.space.upper - self.centre, self.centre - self.space.lower])
        room = np.where(pinned, REGION.on_bound, gaps / self.extent).ravel()
        near = room < 10 * STEPS.longest
        return Polyhedron(np.vstack([self.axes, -self.axes])[near], room[near])

    def reshaped(
        self, gradient: Vector, hessian: Matrix, factor: float, least: float, share: float
    ) -> tuple[Matrix, bool]:
        """The frame scaled by `factor`, and made a little longer along valleys.

        No axis shrinks so far that the model changes by less than `least` along it. The flag says
        whether all axes were about that long already. `share` is of a whole round's reshaping.
        """
        curvatures, directions = np.linalg.eigh(hessian)
        sizes = np.log(np.abs(curvatures) + 1e-8 * np.abs(curvatures).max() + 1e-300)
        most = REGION.most_stretch
        stretch = np.clip(REGION.stretch * (sizes.mean() - sizes), -most, most) * share
        changes = np.abs(gradient @ directions) + np.abs(curvatures) / 2 + 1e-300
        needed = np.sqrt(least / changes)
        factors = np.exp(stretch - stretch.mean()) * factor
        frame = self.frame @ (directions * np.fmax(factors, needed.clip(0, NOISE.growth**share)))
        # It must stay invertible, fit the bounds, and be wider than the rounding of x.
        extent, space = np.linalg.norm(frame, axis=1), self.space
        turn, widths, _ = np.linalg.svd(frame / extent[:, None])
        extent = np.clip(extent, 1e-16 * np.abs(self.centre), space.upper - space.lower)
        frame = extent.clip(1e-150, 1e150)[:, None] * turn * np.maximum(widths, 1e-10)
        return frame, bool(needed.max() < NOISE.growth)
