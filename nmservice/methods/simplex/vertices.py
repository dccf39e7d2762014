"""Ranks, replaces and shrinks the vertices of a simplex."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmservice.methods.base import Space, State, Step, Value
from nmservice.numerics.arrays import Matrix, Vector


def around(state: State, vertices: Matrix, step: str) -> Step[State]:
    """Evaluate a new simplex whose first vertex is the best of `state`, which keeps its value."""
    values = [state.values[0], *(yield vertices[1:])]
    return ranked(replace(state.space, start=vertices[0]), vertices, values, step)


def ranked(space: Space, vertices: Matrix, values: Sequence[Value], step: str) -> State:
    """A state with the vertices best first. Ties keep their order."""
    order = sorted(range(len(values)), key=values.__getitem__)
    return State(space, vertices[order], [values[index] for index in order], step)


def replace_worst(state: State, x: Vector, value: Value, step: str) -> State:
    values = list(state.values[:-1])
    at = bisect_right(values, value)
    values.insert(at, value)
    vertices = state.vertices.copy()
    vertices[at + 1 :] = state.vertices[at:-1]
    vertices[at] = x
    return State(state.space, vertices, values, step)


def centroid(vertices: Matrix, by_rank: bool = False) -> Vector:
    """The mean. Unless `by_rank`, its rounding does not depend on the order of the vertices.

    Lookahead then sees one point where rollouts that rank differently would ask for several.
    """
    if not by_rank and len(vertices) > 2:
        vertices = vertices.copy()
        vertices.sort(axis=0)
    return np.add.reduce(vertices, 0) / len(vertices)  # type: ignore[no-any-return]


def shrunk(vertices: Matrix, factor: float) -> Matrix:
    """All but the first vertex, moved towards it."""
    return vertices[0] + factor * (vertices[1:] - vertices[0])  # type: ignore[no-any-return]


def shrink(state: State, moved: Matrix) -> Step[State]:
    values = [state.values[0], *(yield moved)]
    return ranked(state.space, np.vstack([state.vertices[0], moved]), values, "shrink")
