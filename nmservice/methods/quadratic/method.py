"""The rounds of the quadratic method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field

from nmservice.methods.base import BARRIER, Matrix, Method, Space, State, Step, Stop, Value, Vector
from nmservice.methods.model import Count, refuse
from nmservice.methods.quadratic.fit import Polynomials, Roughness
from nmservice.methods.quadratic.region import Landscape, Region
from nmservice.methods.simplex import SimplexOptions, build, nearest, ranked
from nmservice.methods.simplex import widen as widen
from nmservice.methods.supervised import SupervisedOptions

MOST_VARIABLES = 100
MOST_FITTED = 400
"""Points in a model. This bounds the cost of a round and the size of the state."""
FAILURE, DOUBT, GROWTH, ZOOM = 0.47, 0.78, 3.0, 0.1
DAMP = 0.3
NOISY, HOLD = 0.09, 1.3
HOLDS = 6
REL = 0.02
KEEP = 0.8
CHOICE = 56
GP, GMIN = 0.5, 0.5
PATIENCE = 20


class QuadraticOptions(SupervisedOptions):
    """A trust-region method that fits a local model and tries `batch` points a round."""

    name: Literal["quadratic"] = "quadratic"
    batch: Count = Field(8, le=256, description="Points a round. Set it to your worker count.")

    def complete(self, space: Space) -> Self:
        if len(space.start) > MOST_VARIABLES:
            message = f"quadratic takes up to {MOST_VARIABLES} free variables"
            refuse(f"{message}, not {len(space.start)}; use nelder-mead", "name")
        return super().complete(space)

    def moves(self) -> Method[Any]:
        return Quadratic(self.batch)


@dataclass(frozen=True)
class Descent(State):
    """`vertices` are the best point and the n latest others, so they show the region's size."""

    points: Matrix
    """Those evaluated near the best, in the order that they were asked for."""
    table: Matrix
    """A row for each: the violation, f and the constraints. NaN where these are not known."""
    frame: Matrix
    """Its columns are the axes of the trust region."""
    roughness: tuple[float, ...]
    rounds: int
    stalls: float
    """Rounds since the last clear gain. A round that is small for so many variables counts less."""


class Quadratic:
    def __init__(self, batch: int) -> None:
        self.batch = batch

    def start(self, space: Space) -> Step[Descent]:
        """Evaluate the start and two points along each axis, and fill the last round at random."""
        space = replace(space, start=nearest(space, space.start))
        ahead, size = build(SimplexOptions(), space), len(space.start)
        others = self._others(space, ahead)
        found = list((yield np.vstack([ahead, others])))
        wider, values = yield from widen(space, ahead, found[: size + 1])
        found = found[size + 1 :]
        if not np.array_equal(wider, ahead):
            others = self._others(space, wider)
            found = list((yield others))
        points = np.vstack([wider, others])
        table = _table(space, points, [*values, *found], np.zeros((0, 2)))
        frame = np.diag(_steps(wider))
        return _state(space, "start", points, table, frame, (*Roughness(),), 1, 0)

    def _others(self, space: Space, ahead: Matrix) -> Matrix:
        x, steps = ahead[0], _steps(ahead)
        region, cramped = Region(space, x, np.diag(steps)), space.clip(x - steps) != x - steps
        spare = _directions(space, 0, -(2 * len(x) + 1) % self.batch)
        spare = np.where(cramped, np.abs(spare), spare)
        return np.array([region.point(z) for z in [*np.diag(np.where(cramped, 0.5, -1)), *spare]])

    def iterate(self, state: Descent) -> Step[Descent]:
        """Fit the model, try its steps and some samples, and move and reshape the region."""
        space, best, size = state.space, state.values[0], len(state.frame)
        count = max(self.batch, 2)  # a step and a sample
        region = Region(space, state.vertices[0], state.frame)
        model, kept = _fit(state, region)
        landscape = Landscape(region, model)
        steps = landscape.steps(min(round(math.sqrt(count)), 6))
        directions = _directions(space, state.rounds, count + CHOICE)
        samples = landscape.samples(steps, directions, count - len(steps))
        trials = np.array([region.point(z) for z in steps + samples])
        found = yield trials
        table = _table(space, trials, found, state.table[kept])

        tried, winner = region.local(trials), min(range(count), key=found.__getitem__)
        changes = (_heights(table[-count:], best)[:, 0] - _height(best)) / model.units[0]
        predicted = np.array([model.changes(z)[0] for z in tried])
        moved, gain = np.zeros(size), 0.0
        if found[winner] < best:
            moved, gain = tried[winner], -changes[winner]
        typical = np.median(np.nan_to_num(np.abs(changes), nan=np.inf))
        weight = 1 / (1 + DAMP * size / count)
        stalls = 0 if gain > 0.1 * typical else state.stalls + weight

        if np.linalg.norm(steps[-1]) < 0.1 and (np.abs(changes - predicted) < 0.1 * typical).all():
            step, factor = "zoom", ZOOM
        elif not moved.any():
            step, factor = "shrink", FAILURE
        elif 0 < -0.3 * predicted[winner] < gain:
            step, factor = "step", min(max(math.hypot(*moved) ** GP, GMIN), GROWTH)
        else:
            step, factor = "sample", DOUBT
        if (
            model.roughness.noise >= NOISY
            and typical * model.units[0] < REL * abs(best.f)
            and step != "zoom"
            and stalls < HOLDS
        ):
            factor = max(factor, HOLD)
        frame = region.reshaped(landscape.stiffness(moved), max(factor, min(factor**weight, 1)))
        points = np.vstack([state.points[kept], trials])
        return _state(
            space, step, points, table, frame, (*model.roughness,), state.rounds + 1, stalls
        )

    def check(self, state: Descent) -> Stop | None:
        """A claim only: the supervisor checks the point before anyone is told of a minimum."""
        extent = np.linalg.norm(state.frame, axis=1)
        spent = extent < np.where(state.space.integer, 0.3, 1e-15 * np.abs(state.vertices[0]))
        if spent.all() or state.stalls > PATIENCE:
            return Stop("exhausted", True, "The model finds no way down.")
        return None


def _steps(ahead: Matrix) -> Vector:
    steps = np.diagonal(ahead[1:]) - ahead[0]
    return np.asarray(np.copysign(np.abs(steps).clip(1e-150, 1e150), steps))


def _state(space: Space, step: str, points: Matrix, table: Matrix, *rest: Any) -> Descent:
    best = np.lexsort((table[:, 1], table[:, 0]))[0]
    latest = np.argsort((points == points[best]).all(axis=1)[::-1], kind="stable")
    shown = [best, *(len(points) - 1 - latest[: len(space.start)])]
    simplex = ranked(space, points[shown], [Value(*row) for row in table[shown, :2].tolist()], step)
    return Descent(space, simplex.vertices, simplex.values, step, points, table, *rest)


def _table(space: Space, points: Matrix, values: Sequence[Value], earlier: Matrix) -> Matrix:
    """`earlier`, and a row for each new value."""
    rows = [
        [*value, *(space.margins(x) if space.constrained else ()), *getattr(value, "margins", ())]
        for x, value in zip(points, values, strict=True)
    ]
    table = np.full((len(earlier) + len(rows), max(earlier.shape[1], *map(len, rows))), np.nan)
    table[: len(earlier), : earlier.shape[1]] = earlier
    for index, row in enumerate(rows, len(earlier)):
        table[index, : len(row)] = row
    return table


def _height(best: Value) -> float:
    return best.violation or best.f


def _heights(table: Matrix, best: Value) -> Matrix:
    """What to model: f and the constraints, or the violation until a feasible point is found."""
    columns = table[:, :1] if best.violation else table[:, 1:]
    return np.where(np.abs(columns) < BARRIER.violation, columns, np.nan)


def _fit(state: Descent, region: Region) -> tuple[Polynomials, Any]:
    """The model of the points nearest the centre, and which points are worth keeping."""
    local, size = region.local(state.points), len(region.centre)
    distances = np.linalg.norm(local, axis=1)
    _, distinct = np.unique(state.points, axis=0, return_index=True)
    most = min(round(KEEP * (size + 1) * (size + 2)) + 10, MOST_FITTED)
    near = distinct[np.argsort(distances[distinct], kind="stable")][: most * 3 // 2]
    heights = _heights(state.table[near], state.values[0])
    heights = heights[:, ~np.isnan(heights[0])]
    known = np.flatnonzero(~np.isnan(heights).any(axis=1) & (distances[near] < 1e8))[:most]
    if not heights.size:  # nothing has given a number yet
        heights, known = np.zeros((1, 1)), known[:1]
    model = Polynomials(local[near[known]], heights[known], Roughness(*state.roughness))
    return model, np.sort(near)


def _directions(space: Space, rounds: int, count: int) -> Matrix:
    """Random unit vectors, at right angles to each other as far as they can be."""
    random, size = np.random.default_rng([space.seed, rounds]), len(space.start)
    shape = count // size + 1, size, min(size, count + 1)
    bases, triangles = np.linalg.qr(random.standard_normal(shape))
    bases *= np.sign(triangles.diagonal(axis1=1, axis2=2))[:, None]
    return np.concatenate(bases.transpose(0, 2, 1))[:count]
