"""The rounds of the quadratic method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from nmservice.methods.base import BARRIER, Method, Space, State, Step, Stop, Value
from nmservice.methods.options import RoundOptions
from nmservice.methods.quadratic.model import Polynomials, Roughness
from nmservice.methods.quadratic.region import Landscape, Region
from nmservice.methods.simplex.first import SimplexOptions, build, default_steps, nearest, widen
from nmservice.methods.simplex.vertices import ranked
from nmservice.methods.supervision.options import SupervisedOptions
from nmservice.methods.threads import one_thread
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.trust_region import Walls
from nmservice.validation import refuse

MOST_VARIABLES = 100
MOST_FITTED = 400
"""Points in a model. This bounds the cost of a round and the size of the state."""
FIRST = 0.5
"""Of a simplex's automatic step. A wider start spoils the first models, and can leave the basin."""
MOST_STEPS = 6
SPARE = 56
"""How many more directions are drawn than a round can sample."""
NOISY, HOLDS = 0.05, 6
"""With this much noise in the model, the region keeps its size for so many stalled rounds."""
PATIENCE = 20
"""Rounds without a clear gain before the best point is checked."""


class QuadraticOptions(RoundOptions, SupervisedOptions):
    """A trust-region method that fits a local model and tries `batch` points a round."""

    name: Literal["quadratic"] = "quadratic"

    def complete(self, space: Space) -> Self:
        if len(space.start) > MOST_VARIABLES:
            message = f"quadratic takes up to {MOST_VARIABLES} free variables"
            refuse(f"{message}, not {len(space.start)}; use nelder-mead", "name")
        return super().complete(space)

    def moves(self) -> Method[Any]:
        return Quadratic(self.size, checked=self.restart.test != "none")


@dataclass(frozen=True)
class Descent(State, tag="quadratic"):
    """`vertices` are the best point and the n latest others, so they show the region's size."""

    points: Matrix
    """Those evaluated near the best, in the order that they were asked for."""
    table: Matrix
    """A row for each: the violation, f and the constraints. NaN where these are not known."""
    frame: Matrix
    """Its columns are the axes of the trust region."""
    roughness: tuple[float, ...] = tuple(Roughness())
    rounds: int = 1
    stalls: int = 0
    """Rounds since the last clear gain."""


class Plan(NamedTuple):
    """A round whose values are awaited."""

    region: Region
    landscape: Landscape
    kept: list[int]
    """Which of the earlier points are still near enough to keep."""
    trials: Matrix
    reach: float
    """The length of the longest step, in radii of the region."""


class Quadratic:
    def __init__(self, batch: int, checked: bool) -> None:
        self.batch = max(batch, 2)  # a step and a sample
        self.checked = checked
        """Whether the supervisor tests a claim of a minimum before anyone is told of it."""

    def start(self, space: Space) -> Step[Descent]:
        """Evaluate the start and two points along each axis, and fill the last round at random."""
        space = replace(space, start=nearest(space, space.start))
        shares = np.where(np.isnan(space.step) & ~space.integer, FIRST, 1)
        step = shares * default_steps(space, space.start)
        ahead = build(SimplexOptions(), replace(space, step=step))
        others = self._others(space, ahead)
        found = list((yield np.vstack([ahead, others])))
        wider, values = yield from widen(space, ahead, found[: len(ahead)])
        found = found[len(ahead) :]
        if not np.array_equal(wider, ahead):
            others = self._others(space, wider)
            found = list((yield others))
        points = np.vstack([wider, others])
        table = _table(space, points, [*values, *found], np.zeros((0, 2)))
        shown = _shown(space, points, table)
        return Descent(space, *shown, "start", points, table, np.diag(_first_steps(wider)))

    @one_thread()
    def _others(self, space: Space, ahead: Matrix) -> Matrix:
        """A step back along each axis, or half a step on where a bound is in the way."""
        x, steps = ahead[0], _first_steps(ahead)
        region, cramped = Region(space, x, np.diag(steps)), space.clip(x - steps) != x - steps
        spare = _directions(space, 0, -(2 * len(x) + 1) % self.batch)
        spare = np.where(cramped, np.abs(spare), spare)
        return np.array([region.point(z) for z in [*np.diag(np.where(cramped, 0.5, -1)), *spare]])

    def iterate(self, state: Descent) -> Step[Descent]:
        plan = self._plan(state)
        return _learn(state, plan, (yield plan.trials))

    @one_thread()
    def _plan(self, state: Descent) -> Plan:
        """Fit the model, and choose steps on it and samples about them."""
        region = Region(state.space, state.vertices[0], state.frame)
        landscape, kept = _survey(state, region, self.batch)
        steps = landscape.steps(min(round(self.batch**0.5), MOST_STEPS))
        directions = _directions(state.space, state.rounds, self.batch + SPARE)
        samples = landscape.samples(steps, directions, self.batch - len(steps))
        trials = np.array([region.point(z) for z in steps + samples])
        return Plan(region, landscape, kept, trials, float(np.linalg.norm(steps[-1])))

    def check(self, state: Descent) -> Stop | None:
        extent = np.linalg.norm(state.frame, axis=1)
        spent = extent < np.where(state.space.integer, 0.3, 1e-15 * np.abs(state.vertices[0]))
        if spent.all() or state.stalls > PATIENCE:
            return Stop("exhausted", self.checked, "The model finds no way down.")
        return None


def _survey(state: Descent, region: Region, batch: int) -> tuple[Landscape, list[int]]:
    """What the points nearest the centre show, and which of them to keep."""
    local, size = region.local(state.points), len(region.centre)
    distances = np.linalg.norm(local, axis=1)
    _, distinct = np.unique(state.points, axis=0, return_index=True)
    most = min((size + 1) * (size + 2) + batch, MOST_FITTED)
    near = distinct[np.argsort(distances[distinct], kind="stable")][: most * 3 // 2]
    heights = _heights(state.table[near], state.values[0])
    edge = Walls.between(local[near], beyond=np.isnan(heights[:, 0]))
    heights = heights[:, ~np.isnan(heights[0])]
    known = np.flatnonzero(~np.isnan(heights).any(axis=1) & (distances[near] < 1e8))[:most]
    if not heights.size:  # nothing has given a number yet
        heights, known = np.zeros((1, 1)), known[:1]
    model = Polynomials(local[near[known]], heights[known], Roughness(*state.roughness))
    return Landscape(model, region.bounds().joined(edge)), sorted(near)


@one_thread()
def _learn(state: Descent, plan: Plan, found: Sequence[Value]) -> Descent:
    """Judge the model by a round's values, and move and reshape the region."""
    space, best, model = state.space, state.values[0], plan.landscape.model
    points = np.vstack([state.points[plan.kept], plan.trials])
    table = _table(space, plan.trials, found, state.table[plan.kept])
    tried, heights = plan.region.local(plan.trials), _heights(table[-len(found) :], best)[:, 0]
    changes = (heights - (best.violation or best.f)) / model.units[0]
    predicted = np.array([model.changes(z)[0] for z in tried])
    typical = np.median(np.nan_to_num(np.abs(changes), nan=np.inf))
    winner = found.index(min(found))
    moved = tried[winner] * (found[winner] < best)
    stalls = 0 if moved.any() and -changes[winner] > 0.1 * typical else state.stalls + 1

    if plan.reach < 0.1 and (np.abs(changes - predicted) < 0.1 * typical).all():
        step, factor = "zoom", max(plan.reach, 0.01)  # the model is right, and its minimum is here
    elif not moved.any():
        # A failed run shows where an edge lies, not that the model is wrong.
        step, factor = "shrink", 0.5 ** float(np.isfinite(changes).mean())
    elif changes[winner] < 0.3 * predicted[winner] < 0:
        step, factor = "step", max(float(np.linalg.norm(moved)) ** 0.5, 0.5)
    else:
        step, factor = "sample", 0.9
    if model.roughness.noise > NOISY and stalls < HOLDS and step != "zoom":
        factor = max(factor, 1)  # a smaller region would show only the noise
    frame = plan.region.reshaped(plan.landscape.stiffness(moved), factor)
    shown, roughness = _shown(space, points, table), tuple(model.roughness)
    return Descent(space, *shown, step, points, table, frame, roughness, state.rounds + 1, stalls)


def _first_steps(ahead: Matrix) -> Vector:
    """The steps along the axes, kept to sizes whose squares are finite."""
    steps = np.diagonal(ahead[1:]) - ahead[0]
    return np.asarray(np.copysign(np.abs(steps).clip(1e-150, 1e150), steps))


def _shown(space: Space, points: Matrix, table: Matrix) -> tuple[Matrix, Sequence[Value]]:
    """The best point and the n latest others, ranked, and their values."""
    best = np.lexsort((table[:, 1], table[:, 0]))[0]
    latest = np.argsort((points == points[best]).all(axis=1)[::-1], kind="stable")
    shown = [best, *(len(points) - 1 - latest[: len(space.start)])]
    simplex = ranked(space, points[shown], [Value(*row) for row in table[shown, :2].tolist()], "")
    return simplex.vertices, simplex.values


def _table(space: Space, points: Matrix, values: Sequence[Value], earlier: Matrix) -> Matrix:
    """`earlier`, and a row for each new value."""
    rows = [
        [*value, *(space.margins(x) if space.constrained else ()), *value.margins]
        for x, value in zip(points, values, strict=True)
    ]
    table = np.full((len(earlier) + len(rows), max(earlier.shape[1], *map(len, rows))), np.nan)
    table[: len(earlier), : earlier.shape[1]] = earlier
    for index, row in enumerate(rows, len(earlier)):
        table[index, : len(row)] = row
    return table


def _heights(table: Matrix, best: Value) -> Matrix:
    """What to model: f and the constraints, or the violation until a feasible point is found."""
    columns = table[:, :1] if best.violation else table[:, 1:]
    return np.where(np.abs(columns) < BARRIER.violation, columns, np.nan)


def _directions(space: Space, rounds: int, count: int) -> Matrix:
    """Random unit vectors, at right angles to each other as far as they can be."""
    random, size = np.random.default_rng([space.seed, rounds]), len(space.start)
    shape = count // size + 1, size, min(size, count + 1)
    bases, triangles = np.linalg.qr(random.standard_normal(shape))
    bases *= np.sign(triangles.diagonal(axis1=1, axis2=2))[:, None]
    return np.concatenate(bases.transpose(0, 2, 1))[:count]
