"""The points worth trying in the region: steps down the model, and samples that improve it."""

from typing import NamedTuple

import numpy as np

from nmservice.methods.quadratic.equalities import Taylor
from nmservice.methods.quadratic.model import Polynomials
from nmservice.methods.quadratic.tuning import STEPS
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.distance import least_distance_on
from nmservice.numerics.spaces import null_space
from nmservice.numerics.trust_region import (
    Polyhedron,
    cauchy_step,
    normal_step,
    tangential_step,
    within_polyhedron,
)


class Linearized(NamedTuple):
    """The constraints as seen from a point: steps in `limits`, with `rows @ step == targets`."""

    limits: Polyhedron
    """The modelled inequalities, and then the bounds."""
    rows: Matrix
    targets: Vector
    slopes: Vector
    """What each was divided by: first the equalities, then the modelled inequalities."""


class Expansion(NamedTuple):
    gradient: Vector
    hessian: Matrix
    """Of the Lagrangian."""
    constraints: Linearized
    multipliers: Vector
    """Of the equalities, and then of the limits."""


class Subproblem:
    """Minimize the model of f within `bounds`, subject to the models of the constraints.

    After f, the model's columns are so many returned `equalities`, and then the inequalities.
    """

    def __init__(
        self, model: Polynomials, equalities: int, cheap: Taylor, bounds: Polyhedron
    ) -> None:
        self.model, self.returned, self.cheap, self.bounds = model, equalities, cheap, bounds
        self.size, self.equalities = bounds.normals.shape[1], len(cheap.origin) + equalities
        self.constrained = bool(self.equalities or len(model.origin) > 1)
        slopes = self._linearized(np.zeros(self.size)).slopes[len(cheap.origin) :]
        self._slopes = np.where(slopes > 1e-100, slopes, 1)
        self.penalty = 0.0
        """The weight of the violation in the merit function. `steps` raises it as they need."""

    def merit(self, values: Matrix) -> Vector:
        """The exact penalty function (Han, 1977), for rows of the model's columns in its units."""
        merit = values[..., 0] - self.model.origin[0]
        return np.asarray(merit + self.penalty * self.distance(values) if self.returned else merit)

    def predict(self, z: Vector) -> Vector:
        return np.asarray(self.model.origin + self.model.changes(z))

    def gain(self, z: Vector) -> float:
        """How much the model promises for a step to `z`."""
        return float(self.merit(self.model.origin) - self.merit(self.predict(z)))

    def steps(self, lengths: Vector) -> list[Vector]:
        """Points on a path down the model. Each goes on from the last, so the path can curve."""
        z, steps = np.zeros(self.size), list[Vector]()
        for length in np.diff(lengths, prepend=0):
            for _ in range(STEPS.passes):
                before, z = z, self._descend(z, length)
                length -= (moved := np.linalg.norm(z - before))
                if min(moved, length / 2) <= STEPS.distinct * np.linalg.norm(z):
                    break
            if not steps or np.linalg.norm(z - steps[-1]) > STEPS.distinct * np.linalg.norm(z):
                steps.append(z)
        return steps

    def samples(self, around: Vector, moves: Matrix, count: int, expected: Matrix) -> list[Vector]:
        """Those of the `moves` where the model's variance is greatest, once `expected` are known.

        This greedy design is a pivoted Cholesky factorization of the model's covariance.
        """
        unknown, chosen = self.model.covariance(np.vstack([around + moves, expected])), list[int]()
        for turn in range(-len(expected), count):
            left = unknown.diagonal()[: len(moves)].copy()
            left[chosen[len(expected) :]] = -np.inf
            chosen.append(index := turn if turn < 0 else int(left.argmax()))
            row = unknown[index]
            unknown -= np.outer(row, row) / (abs(row[index]) + 1e-12)
        # A mirror image in a constraint shows more than a point on it would.
        limits = self._linearized(around).limits
        if self.returned:  # the path may not have reached the inequalities yet
            limits = limits._replace(room=limits.room.clip(0))
        moves = moves[chosen[len(expected) :]]
        return [around + limits.project(2 * limits.project(move)[0] - move)[0] for move in moves]

    def shape(self, z: Vector) -> tuple[Vector, Matrix]:
        """The gradient and curvature at `z` that the region's shape should follow.

        An active inequality adds its multiplier as a curvature. Across the equalities it is the
        mean of that along them, since a flat region could not follow them round a bend.
        """
        gradient, hessian, (limits, rows, *_), multipliers = self._expand(z)
        hessian = hessian + (limits.normals.T * multipliers[len(rows) :]) @ limits.normals
        if len(rows):
            tangents = null_space(rows)
            reduced, along = tangents @ hessian @ tangents.T, tangents.T @ tangents
            sizes = np.abs(np.linalg.eigvalsh(reduced)) + 1e-100
            mean = np.exp(np.log(sizes).mean()) if len(sizes) else 1
            hessian = along @ hessian @ along + mean * (np.eye(self.size) - along)
        return gradient, hessian

    def _descend(self, z: Vector, radius: float) -> Vector:
        """An SQP step with second-order corrections (Nocedal and Wright, 2006, chapter 18)."""
        expansion = self._expand(z)
        for share in STEPS.backtracking:
            if self.equalities:
                moved = self._composite(z, expansion, share * radius)
            else:
                limits = expansion.constraints.limits
                moved = z + within_polyhedron(*expansion[:2], share * radius, limits)
                for _ in range(STEPS.corrections * self.constrained):
                    moved = moved + self._linearized(moved).limits.project(0 * z)[0]
            if self.gain(moved) > self.gain(z):
                return moved
        return z

    def _composite(self, z: Vector, expansion: Expansion, radius: float) -> Vector:
        """A step toward the constraints and one along them (Byrd, 1987; Omojokun, 1989)."""
        gradient, hessian, (limits, rows, targets, slopes), multipliers = expansion
        normal = normal_step(limits, rows, targets, STEPS.normal_share * radius)
        moved = z + tangential_step(gradient, hessian, radius, limits, rows, normal)
        # What the normal step leaves of each violation is left by the corrections too.
        left = (targets - rows @ normal) * slopes[: len(rows)]
        excess = np.maximum(limits.normals @ normal - limits.room, 0)
        for _ in range(STEPS.corrections):
            limits, rows, targets, now = self._linearized(moved)
            targets = targets - left / now[: len(rows)]
            back = least_distance_on(-limits.normals, -limits.room - excess, rows, targets)
            if back is not None and np.linalg.norm(back) < radius:
                moved = moved + back
        if self.returned:
            self._raise_penalty(multipliers[: len(slopes)], self.predict(z), self.predict(moved))
        return moved

    def _raise_penalty(self, multipliers: Vector, before: Vector, after: Vector) -> None:
        """It must exceed every multiplier, and make a step toward the constraints a gain."""
        needed = np.abs(multipliers[len(self.cheap.origin) :]).max()
        closer = self.distance(before) - self.distance(after)
        if closer > STEPS.distinct:
            needed = max(needed, (after[0] - before[0]) / closer)
        penalty = STEPS.penalty_factor * needed + STEPS.least_penalty
        self.penalty = max(self.penalty, penalty)

    def distance(self, values: Matrix) -> Vector:
        """The sum of the distances to the constraints that these rows of values break."""
        errors, margins = np.split(values[..., 1:] / self._slopes, [self.returned], axis=-1)
        return np.asarray(np.abs(errors).sum(axis=-1) + np.maximum(-margins, 0).sum(axis=-1))

    def _expand(self, z: Vector) -> Expansion:
        gradient, constraints = self.model.gradients(z)[0], self._linearized(z)
        (limits, rows, _, slopes), cheap = constraints, len(self.cheap.origin)
        hessian = self.model.hessian(z, np.append(1, 0 * slopes[cheap:]))
        if len(rows):
            tangents = null_space(rows)
            along, lengths = limits.within(tangents, 0 * z)
            reduced = tangents @ gradient, tangents @ hessian @ tangents.T
            pushes = cauchy_step(*reduced, 1, along)[1] / lengths
            pulls = np.linalg.lstsq(rows.T, gradient + pushes @ limits.normals, rcond=1e-6)[0]
            multipliers = np.append(pulls, pushes)
        else:
            multipliers = cauchy_step(gradient, hessian, 1, limits)[1]
        if (shares := multipliers[: len(slopes)] / slopes).any():
            hessian = self.model.hessian(z, np.append(1, -shares[cheap:]))
            hessian -= self.cheap.hessian(shares[:cheap])
        return Expansion(gradient, hessian, constraints, multipliers)

    def _linearized(self, z: Vector) -> Linearized:
        normals, room = self.bounds.normals, self.bounds.room - self.bounds.normals @ z
        if not self.constrained:
            return Linearized(Polyhedron(normals, room), normals[:0], room[:0], room[:0])
        gradients = np.vstack([self.cheap.gradients(z), self.model.gradients(z)[1:]])
        slopes, count = np.linalg.norm(gradients, axis=1) + 1e-100, self.equalities
        distances = np.append(self.cheap.values(z), self.predict(z)[1:]) / slopes
        units, sloping = gradients / slopes[:, None], slopes > 1e-100
        margins = np.where(sloping, np.minimum(distances - STEPS.clearance, 1e6), 1e6)
        limits = Polyhedron(np.vstack([-units[count:], normals]), np.append(margins[count:], room))
        return Linearized(limits, units[:count], -(distances * sloping)[:count], slopes)
