"""The points worth trying in the region: steps down the model, and samples that improve it."""

import numpy as np

from nmservice.methods.quadratic.model import Polynomials
from nmservice.methods.quadratic.tuning import STEPS
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.trust_region import Polyhedron, cauchy_step, within_polyhedron


class Subproblem:
    """Minimize the model's first column subject to `bounds`, and to its others being at least 0."""

    def __init__(self, model: Polynomials, bounds: Polyhedron) -> None:
        self.model, self.bounds, self.size = model, bounds, bounds.normals.shape[1]

    def steps(self, count: int) -> list[Vector]:
        """Points on a path down the model. Each goes on from the last, so the path can curve."""
        lengths = np.geomspace(STEPS.shortest, STEPS.longest, count)
        z, steps = np.zeros(self.size), list[Vector]()
        for length in np.diff(lengths if count > 1 else [STEPS.single], prepend=0):
            z = self._descend(z, length)
            if not steps or np.linalg.norm(z - steps[-1]) > STEPS.distinct * np.linalg.norm(z):
                steps.append(z)
        return steps

    def samples(self, steps: list[Vector], directions: Matrix, count: int) -> list[Vector]:
        """Points about the steps, each in the direction where the model's variance is greatest.

        This greedy design is a pivoted Cholesky factorization of the model's covariance.
        """
        around = steps[min(1, len(steps) - 1)]
        moves = STEPS.spread * np.clip(np.linalg.norm(steps[0]), STEPS.least_spread, 1) * directions
        unknown, chosen = self.model.covariance(np.vstack([around + moves, *steps])), list[int]()
        for turn in range(len(steps) + count):
            left = unknown.diagonal()[: len(moves)].copy()
            left[chosen[len(steps) :]] = -np.inf
            chosen.append(index := len(moves) + turn if turn < len(steps) else int(left.argmax()))
            # The covariance that is left once that point's value is known.
            row = unknown[index]
            unknown -= np.outer(row, row) / (abs(row[index]) + 1e-12)
        # A mirror image in a constraint shows more than a point on it would.
        limits, _ = self._linearized(around)
        moves = moves[chosen[len(steps) :]]
        return [around + limits.project(2 * limits.project(move)[0] - move)[0] for move in moves]

    def curvature(self, z: Vector) -> Matrix:
        """The Hessian at `z` of the augmented Lagrangian, with the multipliers as penalties."""
        _, hessian, limits, multipliers = self._expand(z)
        return hessian + (limits.normals.T * multipliers) @ limits.normals

    def _descend(self, z: Vector, radius: float) -> Vector:
        """An SQP step with second-order corrections (Nocedal and Wright, 2006, chapter 18)."""
        gradient, hessian, limits, _ = self._expand(z)
        for share in STEPS.backtracking:
            moved = z + within_polyhedron(gradient, hessian, share * radius, limits)
            for _ in range(STEPS.corrections if len(self.model.origin) > 1 else 0):
                moved = moved + self._linearized(moved)[0].project(np.zeros(self.size))[0]
            if self.model.changes(moved)[0] < self.model.changes(z)[0]:
                return moved
        return z

    def _expand(self, z: Vector) -> tuple[Vector, Matrix, Polyhedron, Vector]:
        """At `z`: the gradient, the Lagrangian's Hessian, the constraints and their multipliers."""
        gradient, (limits, slopes) = self.model.gradients(z)[0], self._linearized(z)
        hessian = self.model.hessian(z, np.append(1, 0 * slopes))
        _, multipliers = cauchy_step(gradient, hessian, 1, limits)
        if (shares := multipliers[: len(slopes)] / slopes).any():
            hessian = self.model.hessian(z, np.append(1, -shares))
        return gradient, hessian, limits, multipliers

    def _linearized(self, z: Vector) -> tuple[Polyhedron, Vector]:
        """The constraints and then the bounds as seen from `z`, and each constraint's slope."""
        normals, room = self.bounds.normals, self.bounds.room - self.bounds.normals @ z
        if len(self.model.origin) == 1:
            return Polyhedron(normals, room), np.zeros(0)
        gradients = self.model.gradients(z)[1:]
        slopes = np.linalg.norm(gradients, axis=1) + 1e-100
        margins = (self.model.origin + self.model.changes(z))[1:] / slopes - STEPS.clearance
        margins = np.where(slopes > 1e-100, np.minimum(margins, 1e6), 1e6)
        normals = np.vstack([-gradients / slopes[:, None], normals])
        return Polyhedron(normals, np.append(margins, room)), slopes
