"""The check's own coordinates: axes round a point, which follow the cheap equalities."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nmservice.methods.base import Space
from nmservice.methods.supervision.tolerance import ROUNDING
from nmservice.methods.supervision.tuning import PROBING
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.distance import least_distance
from nmservice.numerics.spaces import null_space, unit_rows

PROJECTIONS, SHIFTS, SQUEEZES = 40, 8, 16


@dataclass(frozen=True)
class Frame:
    """An offset is a point's position from `centre`, in radii along the axes."""

    space: Space
    size: Vector
    centre: Vector
    axes: Matrix
    """A row for each: one radius along it."""
    pullback: Matrix
    """A row for each cheap equality: the shortest move that raises it by one."""
    here: Vector
    """The offset of the point that is checked."""

    @classmethod
    def at(cls, space: Space, x: Vector, size: Vector, axes: Matrix) -> "Frame":
        """With cheap equalities, the axes are turned along them, and may become fewer."""
        pullback = np.zeros((0, len(x)))
        if space.equalities(x):
            normals, lengths = unit_rows(_slopes(space, x, size * axes.any(axis=0)))
            inverse = np.linalg.pinv(normals, 1e-9).T
            pullback = inverse * size / lengths[:, None]
            if len(axes) + np.linalg.matrix_rank(normals, 1e-9) > axes.any(axis=0).sum():
                across = unit_rows(normals @ (axes / size).T)[0]
                tied = across.any(axis=0)
                axes = np.vstack([axes[~tied], null_space(across[:, tied]) @ axes[tied]])
            axes = axes - (axes / size) @ normals.T @ inverse * size
        return cls(space, size, x, axes, pullback, np.zeros(len(axes)))

    @property
    def lengths(self) -> Vector:
        """Of the axes, in sizes."""
        return np.asarray(np.linalg.norm(self.axes / self.size, axis=1))

    def point(self, offset: Vector) -> Vector:
        x, last = self.centre + offset @ self.axes, np.inf
        for _ in range(PROJECTIONS if len(self.pullback) else 0):
            step = self.space.equalities(x) @ self.pullback
            if not ROUNDING / 4 < (length := np.abs(step / self.size).max()) < last:
                break
            x, last = x - step, length
        return np.asarray(x)

    def points(self, offsets: Matrix) -> Matrix:
        if len(self.pullback):
            return np.array([self.point(offset) for offset in offsets]).reshape(-1, len(self.size))
        return self.centre + offsets @ self.axes

    def scaled(self, factors: Vector) -> "Frame":
        return replace(self, axes=self.axes * factors[:, None])

    def inside(self, slack: Callable[[Vector], Vector]) -> "Frame | None":
        """The frame moved, and if need be squeezed, until its probes meet the cheap constraints."""
        frame = self
        for squeezes in range(SQUEEZES):
            shift, tightest = frame._room(slack)
            if shift is not None:
                return replace(frame, centre=frame.centre + shift @ frame.axes, here=-shift)
            # Where a curved band leaves no room along it either, all axes must shrink.
            squeeze = np.eye(len(tightest)) - 0.75 * np.outer(tightest, tightest)
            frame = replace(frame, axes=squeeze @ frame.axes / (1 + (squeezes >= SQUEEZES // 2)))
        return None

    def _room(self, slack: Callable[[Vector], Vector]) -> tuple[Vector | None, Vector]:
        """The offset from which all probes are feasible, or the normal that is most in the way."""
        n, room = len(self.axes), PROBING.room
        shift, star = np.zeros(n), room * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
        tightest = np.zeros(n)
        for _ in range(SHIFTS):
            table = np.array([slack(x) for x in self.points(shift + star)])
            slopes = (table[1 : n + 1] - table[n + 1 :]).T / (2 * room)
            steepest = np.abs(slopes).max(axis=1, initial=0)
            least = np.minimum(table.min(axis=0), table[0] - room * steepest)
            if ((least >= 0) | (np.ptp(table, axis=0) == 0)).all():
                return shift, tightest
            if not np.isfinite(table).all():
                break
            tightest = unit_rows(slopes)[0][np.nanargmin(least / (steepest + 1e-300))]
            found = least_distance(slopes, np.where(steepest, 0.02 * steepest - least, 0))
            if found is None or np.abs(shift := shift + found[0]).max() > PROBING.most_shift:
                break
        return None, tightest


def _slopes(space: Space, x: Vector, size: Vector) -> Matrix:
    """Of the cheap equalities, a row for each, in units of `size`."""
    rises = [
        np.subtract(space.equalities(x + step), space.equalities(x - step))
        for step in np.diag(1e-6 * size)
    ]
    return np.asarray(np.nan_to_num(np.transpose(rises) / 2e-6, posinf=0, neginf=0))
