"""The pattern search of Hooke and Jeeves (1961)."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from nmservice.methods.base import Method, Space, State, Step, Value
from nmservice.methods.simplex.first import SimplexMethod, SimplexOptions
from nmservice.methods.simplex.vertices import ranked
from nmservice.methods.supervision.options import SupervisedOptions
from nmservice.numerics.arrays import Vector


class HookeJeevesOptions(SupervisedOptions):
    """Steps along each axis in turn, then repeats the whole move while that gains."""

    name: Literal["hooke-jeeves"] = "hooke-jeeves"
    length: float | None = Field(None, gt=0, description="For variables with no `step`.")
    shrink: float = Field(0.5, gt=0, lt=1)

    def moves(self) -> Method[Any]:
        return HookeJeeves(self)


@dataclass(frozen=True)
class Pattern(State, tag="hooke-jeeves"):
    """`vertices` are the base point, and for each axis a point that it has beaten."""

    steps: Vector
    """Signed: the way that last gained is tried first."""
    move: Vector | None
    """From the last base point to this one, if the last iteration gained."""


class HookeJeeves(SimplexMethod):
    def __init__(self, options: HookeJeevesOptions) -> None:
        super().__init__(SimplexOptions(length=options.length))
        self.shrink = options.shrink

    def begin(self, simplex: State) -> Pattern:
        return _pattern(simplex, np.ptp(simplex.vertices, axis=0), None)

    def iterate(self, state: Pattern) -> Step[Pattern]:
        space, base, best = state.space, state.vertices[0], state.values[0]
        if state.move is not None:
            ahead = space.clip(base + state.move)
            found, steps = yield from _explore(space, ahead, (yield [ahead])[0], state.steps)
            move = found.vertices[0] - base
            # A move of less than half a step is rounding, and could repeat for ever.
            if found.values[0] < best:
                real = (np.abs(move) > np.abs(steps) / 2).any()
                return _pattern(found, steps, move if real else None, "pattern")
        found, steps = yield from _explore(space, base, best, state.steps)
        if found.values[0] < best:
            return _pattern(found, steps, found.vertices[0] - base)
        return _pattern(found, self.shrink * steps, None, "shrink")


def _explore(space: Space, x: Vector, value: Value, steps: Vector) -> Step[tuple[State, Vector]]:
    steps, beaten = steps.copy(), []
    for axis in range(len(x)):
        loser = x, value
        for step in (steps[axis], -steps[axis]):
            trial = x.copy()
            trial[axis] = min(max(x[axis] + step, space.lower[axis]), space.upper[axis])
            if trial[axis] == x[axis]:
                continue
            (tried,) = yield [trial]
            if tried < value:
                loser, x, value, steps[axis] = (x, value), trial, tried, step
                break
            loser = trial, tried
        beaten.append(loser)
    points, values = zip((x, value), *beaten, strict=True)
    return ranked(space, np.array(points), values, "explore"), steps


def _pattern(shown: State, steps: Vector, move: Vector | None, step: str | None = None) -> Pattern:
    return Pattern(shown.space, shown.vertices, shown.values, step or shown.step, steps, move)
