"""Chooses the lines along which the check of a fit looks far, and how far it looks."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nmservice.methods.scales import default_steps
from nmservice.methods.supervision.check.jacobian.directions import Directions
from nmservice.methods.supervision.check.jacobian.linear import GaussNewtonStep, LinearModel
from nmservice.methods.supervision.check.no_effect import ladder
from nmservice.methods.supervision.tolerance import residual_variance
from nmservice.methods.supervision.tuning import NO_EFFECT, VALLEYS
from nmservice.numerics.arrays import Mask, Matrix, Vector
from nmservice.numerics.spaces import unit_rows
from nmservice.numerics.trust_region import TrustRegionSolver


class Ray(NamedTuple):
    """The looks along one line through the centre."""

    direction: Vector
    points: Matrix
    needed: float
    """The gain that is worth following up."""

    @classmethod
    def along(
        cls, model: LinearModel, direction: Vector, lengths: ArrayLike, needed: float
    ) -> "Ray":
        """Look both ways along a unit direction, at these distances in sizes."""
        places = np.outer([-1, 1], np.unique(lengths)).ravel()
        return cls(
            direction, np.array([model.region.point(at * direction) for at in places]), needed
        )


@dataclass(frozen=True)
class WeakDirections:
    """What a `StepTrial` knows of the directions in which its step says too little."""

    model: LinearModel
    step: GaussNewtonStep
    weak: Mask
    free: Directions
    least: float
    worthwhile: float

    def rays(self, no_effect: list[int]) -> list[Ray]:
        """Return a ray for each integer, each weak variable and each weak combination."""
        model, space, size = self.model, self.model.region.space, self.model.region.size
        rays, axes, x = [], np.eye(len(size)), model.region.centre
        for at in np.setdiff1d(np.flatnonzero(self.weak | space.integer), no_effect):
            if space.integer[at]:
                neighbours = [model.region.admissible(x + sign * axes[at]) for sign in (1, -1)]
                rays.append(Ray(axes[at], np.array(neighbours), self.least))
            if model.slopes.level[at]:
                rungs = ladder(space, x, size[at], at, NO_EFFECT.toward_zero)
                rays.append(Ray(axes[at], rungs, self.worthwhile))
            elif not space.integer[at]:
                rays.append(self._ray(axes[at], (*VALLEYS.variables, *self._straight_look(at))))
        combinations = unit_rows(self.free.moves[~self.free.steep])[0]
        ways = [*combinations, *self._joint_descent()]
        rays += [self._ray(way, VALLEYS.combinations) for way in ways]
        full = zip(axes, self._full_steps(), strict=True)
        return rays + [Ray.along(model, axis, far, self.worthwhile) for axis, far in full if far]

    def _full_steps(self) -> Vector:
        """Return, in sizes, the full step of each variable whose step was shortened, or else zero.

        A solver's ripple can pass for a narrow feature, and then the fit has seen nothing else.
        """
        region = self.model.region
        space = replace(region.space, size=np.nan)
        lengths = default_steps(space, region.centre) / region.size
        return np.asarray(lengths * (lengths > max(VALLEYS.variables)) * ~space.integer)

    def _joint_descent(self) -> list[Vector]:
        """Return the way down all weak directions at once, if that promises a worthwhile gain.

        Many directions may each offer too little for a look of their own to count.
        """
        model = self.model
        moves, steep = model.free(self.step, model.slopes.level)
        if (~steep).sum() < 2:
            return []
        basis = np.linalg.qr(moves[~steep].T)[0]
        slopes, gradient = model.root @ basis, model.half_gradient(self.step.residuals) @ basis
        move = TrustRegionSolver(slopes.T @ slopes).in_ball(gradient, VALLEYS.weak)[0]
        gain = -2 * gradient @ move - np.sum((slopes @ move) ** 2)
        return [basis @ move / np.linalg.norm(move)] if gain > self.worthwhile else []

    def _straight_look(self, at: int) -> list[float]:
        """Return the distance to a weak variable's best value, if that lies beyond the other looks.

        A variable that acts linearly so far is weak only because its size was guessed too small.
        """
        model, (moves, strong) = self.model, self.free
        others, column = model.jacobian @ moves[strong].T, model.jacobian[:, at]
        column = column - others @ np.linalg.lstsq(others, column)[0]
        slope, curvature = abs(column @ self.step.residuals), column @ column + 1e-300
        distance = float(min(slope / curvature, model.slopes.straight[at]))
        is_beyond = distance > max(VALLEYS.variables) and slope * distance > self.worthwhile
        return [distance] if is_beyond else []

    def _ray(self, direction: Vector, lengths: tuple[float, ...]) -> Ray:
        """Look this far along a weak direction, but not far beyond what the data leave open."""
        slope = np.linalg.norm(self.model.root @ direction) + 1e-150
        most = (
            VALLEYS.deviations
            * math.sqrt(residual_variance(self.model.centre, len(direction)))
            / slope
        )
        return Ray.along(
            self.model, direction, np.minimum(lengths, max(most, lengths[0])), self.worthwhile
        )
