"""The rounds of the quadratic method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from nmservice.methods.base import BARRIER, Method, Space, State, Step, Stop, Value
from nmservice.methods.options import RoundOptions
from nmservice.methods.quadratic.model import Hyperparameters, Polynomials
from nmservice.methods.quadratic.region import Region
from nmservice.methods.quadratic.subproblem import Subproblem
from nmservice.methods.quadratic.tuning import MODEL, REGION, STEPS
from nmservice.methods.simplex.first import SimplexOptions, build, default_steps, nearest, widen
from nmservice.methods.simplex.vertices import ranked
from nmservice.methods.supervision.options import SupervisedOptions
from nmservice.methods.threads import one_thread
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.trust_region import Polyhedron
from nmservice.validation import refuse

MOST_VARIABLES = 100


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
    roughness: tuple[float, ...] = tuple(Hyperparameters())
    rounds: int = 1
    stalls: int = 0
    """Rounds since the last clear gain."""


class Plan(NamedTuple):
    """A round whose values are awaited."""

    region: Region
    subproblem: Subproblem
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
        shares = np.where(np.isnan(space.step) & ~space.integer, STEPS.first, 1)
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
        return _update(state, plan, (yield plan.trials))

    @one_thread()
    def _plan(self, state: Descent) -> Plan:
        """Fit the model, and choose steps on it and samples about them."""
        region = Region(state.space, state.vertices[0], state.frame)
        subproblem, kept = _fit(state, region, self.batch)
        steps = subproblem.steps(min(round(self.batch**0.5), STEPS.most))
        directions = _directions(state.space, state.rounds, self.batch + STEPS.spare_directions)
        samples = subproblem.samples(steps, directions, self.batch - len(steps))
        trials = np.array([region.point(z) for z in steps + samples])
        return Plan(region, subproblem, kept, trials, float(np.linalg.norm(steps[-1])))

    def check(self, state: Descent) -> Stop | None:
        extent = np.linalg.norm(state.frame, axis=1)
        spent = extent < np.where(
            state.space.integer, REGION.integer_extent, 1e-15 * np.abs(state.vertices[0])
        )
        if spent.all() or state.stalls > REGION.patience:
            return Stop("exhausted", self.checked, "The model finds no way down.")
        return None


def _fit(state: Descent, region: Region, batch: int) -> tuple[Subproblem, list[int]]:
    """What the points nearest the centre show, and which of them to keep."""
    local, size = region.local(state.points), len(region.centre)
    distances = np.linalg.norm(local, axis=1)
    _, distinct = np.unique(state.points, axis=0, return_index=True)
    most = min((size + 1) * (size + 2) + batch, MODEL.most_points)
    near = distinct[np.argsort(distances[distinct], kind="stable")][: most * 3 // 2]
    columns = _modelled(state.table[near], state.values[0])
    edge = Polyhedron.separating(local[near], outside=np.isnan(columns[:, 0]))
    columns = columns[:, ~np.isnan(columns[0])]
    known = np.flatnonzero(~np.isnan(columns).any(axis=1) & (distances[near] < 1e8))[:most]
    if not columns.size:  # nothing has given a number yet
        columns, known = np.zeros((1, 1)), known[:1]
    model = Polynomials(local[near[known]], columns[known], Hyperparameters(*state.roughness))
    return Subproblem(model, region.bounds().intersection(edge)), sorted(near)


class Outcome(NamedTuple):
    """A round's changes from the centre's value, in the model's units."""

    actual: Vector
    predicted: Vector
    winner: int
    moved: Vector
    """The step to the new centre. It is zero if the round gained nothing."""

    @property
    def typical(self) -> float:
        return float(np.median(np.nan_to_num(np.abs(self.actual), nan=np.inf)))

    @property
    def gained_clearly(self) -> bool:
        gain = -self.actual[self.winner]
        return bool(self.moved.any() and gain > REGION.clear_gain * self.typical)

    @property
    def model_is_accurate(self) -> bool:
        return bool((np.abs(self.actual - self.predicted) < REGION.accurate * self.typical).all())

    @property
    def ratio_is_good(self) -> bool:
        return bool(self.actual[self.winner] < REGION.good_ratio * self.predicted[self.winner] < 0)


@one_thread()
def _update(state: Descent, plan: Plan, found: Sequence[Value]) -> Descent:
    """Judge the model by a round's values, and move and reshape the region."""
    space, fitted = state.space, plan.subproblem.model.fitted
    points = np.vstack([state.points[plan.kept], plan.trials])
    table = _table(space, plan.trials, found, state.table[plan.kept])
    outcome = _compare(plan, state.values[0], found, table[-len(found) :])
    stalls = 0 if outcome.gained_clearly else state.stalls + 1
    step, factor = _resize(plan, outcome)
    if fitted.noise > REGION.noisy and stalls < REGION.holds and step != "zoom":
        factor = max(factor, 1)
    frame = plan.region.reshaped(plan.subproblem.curvature(outcome.moved), factor)
    shown = _shown(space, points, table)
    return Descent(space, *shown, step, points, table, frame, (*fitted,), state.rounds + 1, stalls)


def _compare(plan: Plan, best: Value, found: Sequence[Value], rows: Matrix) -> Outcome:
    model, tried = plan.subproblem.model, plan.region.local(plan.trials)
    actual = (_modelled(rows, best)[:, 0] - (best.violation or best.f)) / model.units[0]
    predicted = np.array([model.changes(z)[0] for z in tried])
    winner = found.index(min(found))
    return Outcome(actual, predicted, winner, tried[winner] * (found[winner] < best))


def _resize(plan: Plan, outcome: Outcome) -> tuple[str, float]:
    """The name of the round, and the factor on the radius."""
    if plan.reach < REGION.short_step and outcome.model_is_accurate:
        return "zoom", max(plan.reach, REGION.most_zoom)
    if not outcome.moved.any():
        # A failed run shows where an edge lies, not that the model is wrong.
        return "shrink", REGION.shrink ** float(np.isfinite(outcome.actual).mean())
    if outcome.ratio_is_good:
        return "step", max(float(np.linalg.norm(outcome.moved)) ** 0.5, REGION.shrink)
    return "sample", REGION.unforeseen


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


def _modelled(table: Matrix, best: Value) -> Matrix:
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
