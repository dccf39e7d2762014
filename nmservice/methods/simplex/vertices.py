"""Ranks, replaces and shrinks the vertices of a simplex."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from nmservice.methods.base import BARRIER, FAILED, Space, State, Step, Value
from nmservice.numerics.arrays import Matrix, Vector

Sort: TypeAlias = Callable[[Sequence[Value]], list[int]]


def around(state: State, vertices: Matrix, step: str) -> Step[State]:
    """Evaluate a new simplex whose first vertex is the best of `state`, which keeps its value."""
    values = [state.values[0], *(yield vertices[1:])]
    return ranked(replace(state.space, start=vertices[0]), vertices, values, step)


def stably(values: Sequence[Value]) -> list[int]:
    return sorted(range(len(values)), key=values.__getitem__)


def as_numpy_sorts(values: Sequence[Value]) -> list[int]:
    """As SciPy ranks. The order of ties is then that of the sort that suits this processor."""
    if any(0 < value.violation < BARRIER.violation for value in values):
        return stably(values)
    fs = np.array([np.nan if value == FAILED else value.f for value in values])
    return list(np.argsort(fs).tolist())


def ranked(
    space: Space, vertices: Matrix, values: Sequence[Value], step: str, sort: Sort = stably
) -> State:
    """A state with the vertices best first."""
    order = sort(values)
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


def shrink(state: State, moved: Matrix, sort: Sort = stably) -> Step[State]:
    values = [state.values[0], *(yield moved)]
    return ranked(state.space, np.vstack([state.vertices[0], moved]), values, "shrink", sort)
