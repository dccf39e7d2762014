"""Predicts a track's values from the known ones near it."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np

from nmservice.methods.base import Constrained, Matrix, Value
from nmservice.search.lookahead.process import Draws, Kernel, improved
from nmservice.search.problem import Key, Problem, point, violation
from nmservice.search.track import Track

RECENT = 1000
MOST_POINTS = 200


class Surrogate:
    def __init__(
        self,
        track: Track,
        known: Mapping[Key, Value],
        kernel: Kernel,
        effort: float,
        draws: int,
        room: int,
        rng: np.random.Generator,
    ) -> None:
        self._problem = problem = track.problem
        keys = list(islice(reversed(known), RECENT))
        z = _coordinates(problem, keys)
        anchors = _coordinates(problem, list(track.needed(known)))
        held = track.state.vertices if track.state else z
        anchors = np.vstack([held, anchors])
        self._centre = anchors.mean(axis=0)
        n = z.shape[1]
        if len(anchors) <= n:
            anchors = np.vstack([anchors, z[: 2 * n]])
        self._axes = _axes(anchors - self._centre)
        z = (z - self._centre) @ self._axes
        order = np.argsort(np.einsum("ij,ij->i", z, z))
        size = int(min(MOST_POINTS, 20 + 2 * n * (n + 3)) * effort ** (1 / 3))
        order = [i for i in order[:size][::-1].tolist() if math.isfinite(known[keys[i]].f)]
        z, y = z[order], np.array([known[keys[i]].f for i in order])
        self._offset = y[-1]
        y = y - y[-1]
        self._unit = np.abs(y[-n - 1 :]).max() or 1.0
        y = np.clip(y / self._unit, -1e12, 1e12)
        last = max(len(y) // 2, 1)
        self.kernel = improved(kernel, z, y, last, rng)
        self._draws = Draws(self.kernel, z, y[:, None], last, draws, room, rng)

    def values(self, key: Key) -> list[Value]:
        z = (self._problem.from_user(point(key)) - self._centre) @ self._axes
        rows = self._offset + self._unit * self._draws.at(z)
        return [Value(0.0, f) for f in rows[:, 0].tolist()]


def _coordinates(problem: Problem, keys: Sequence[Key]) -> Matrix:
    return problem.from_user(point(b"".join(keys)).reshape(-1, len(problem.axes)))


def _axes(offsets: Matrix) -> Matrix:
    """The map under which these offsets are spread evenly, with a length of about one."""
    sizes = np.abs(offsets).max(axis=0)
    sizes[sizes == 0] = sizes.max() or 1
    _, lengths, turn = np.linalg.svd(offsets / sizes, full_matrices=False)
    lengths = np.maximum(lengths, 1e-9 * lengths[0] + 1e-300)
    return turn.T / lengths / sizes[:, None] * math.sqrt(len(offsets) / len(lengths))
