"""Nelder and Mead's simplex method."""

from typing import Any, Literal

import numpy as np

from nmservice.methods.base import Matrix, Method, Space, State, Step, Stop, Value
from nmservice.methods.model import Model
from nmservice.methods.options import MethodOptions, StopOptions


class SimplexOptions(Model):
    type: Literal["axes", "pfeffer", "given"] = "axes"
    vertices: list[list[float]] | None = None


class NelderMeadOptions(MethodOptions):
    name: Literal["nelder-mead"] = "nelder-mead"
    preset: Literal["scipy", "fminsearch"] | None = None
    adaptive: bool = False
    simplex: SimplexOptions = SimplexOptions()

    @property
    def faithful(self) -> bool:
        return self.preset is not None

    def complete_stop(self, stop: StopOptions, space: Space, starts: int) -> StopOptions:
        given = stop.model_dump(exclude_none=True)
        if not self.preset:
            stop = super().complete_stop(stop, space, starts)
        elif not (stop.max_evaluations or stop.max_iterations):
            limit = 200 * len(space.start)
            given |= {"max_evaluations": limit * starts, "max_iterations": limit}
        tolerance = 1e-4 if self.preset else 1e-7
        return stop.model_copy(update={"x_tolerance": tolerance, "f_tolerance": tolerance} | given)

    def build(self, stop: StopOptions) -> Method[Any]:
        return NelderMead(self, stop)


def ranked(space: Space, vertices: Matrix, values: list[Value], step: str) -> State:
    order = sorted(range(len(values)), key=values.__getitem__)
    return State(space, vertices[order], [values[i] for i in order], step)


class NelderMead:
    def __init__(self, options: NelderMeadOptions, stop: StopOptions) -> None:
        self.options, self.stop = options, stop

    def start(self, space: Space) -> Step[State]:
        x = space.start
        vertices = np.tile(x, (len(x) + 1, 1))
        np.fill_diagonal(vertices[1:], np.where(x != 0, 1.05 * x, 0.00025))
        if self.options.simplex.vertices:
            vertices = space.from_user(np.array(self.options.simplex.vertices))
        vertices = np.where(vertices > space.upper, 2 * space.upper - vertices, vertices)
        vertices = np.clip(vertices, space.lower, space.upper)
        return ranked(space, vertices, list((yield vertices)), "start")

    def iterate(self, state: State) -> Step[State]:
        space, vertices, values = state.space, state.vertices, state.values
        n = len(vertices) - 1
        expansion, contraction, shrink = 2.0, 0.5, 0.5
        if self.options.adaptive:
            expansion, contraction, shrink = 1 + 2 / n, 0.75 - 1 / (2 * n), 1 - 1 / n
        centroid = np.add.reduce(vertices[:-1], 0) / n

        def move(by: float) -> Step[tuple[Any, Value]]:
            x = np.clip((1 + by) * centroid - by * vertices[-1], space.lower, space.upper)
            return x, (yield [x])[0]

        step, (x, value) = "reflect", (yield from move(1))
        if value < values[0]:
            far = yield from move(expansion)
            if far[1] < value:
                step, (x, value) = "expand", far
        elif not value < values[-2]:
            outside, reflected = value < values[-1], value
            step = "contract outside" if outside else "contract inside"
            x, value = yield from move(contraction if outside else -contraction)
            if not (value <= reflected if outside else value < values[-1]):
                moved = vertices[0] + shrink * (vertices[1:] - vertices[0])
                moved = np.clip(moved, space.lower, space.upper)
                found = [values[0], *(yield moved)]
                return ranked(space, np.vstack([vertices[0], moved]), found, "shrink")
        return ranked(space, np.vstack([vertices[:-1], x]), [*values[:-1], value], step)

    def check(self, state: State) -> Stop | None:
        spread = state.values[-1].f - state.values[0].f
        if spread <= (self.stop.f_tolerance or 0):
            size = np.abs(state.vertices[1:] - state.vertices[0]).max()
            if size <= (self.stop.x_tolerance or 0):
                return Stop("tolerance", True, "The simplex is within the tolerances.")
        return None
