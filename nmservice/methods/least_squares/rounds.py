"""The search: each round fits the model, tries steps on it, and samples with the other slots."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nmservice.methods.base import Value
from nmservice.methods.late import Exchange
from nmservice.methods.least_squares.model import Model, steepest
from nmservice.methods.least_squares.region import Region, outputs
from nmservice.methods.least_squares.state import Fit
from nmservice.methods.least_squares.steps import Surrogate
from nmservice.methods.least_squares.subproblem import Constraints
from nmservice.methods.least_squares.tuning import TUNING
from nmservice.methods.threads import one_thread
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.spaces import null_space
from nmservice.numerics.trust_region import Polyhedron


class Plan(NamedTuple):
    """A round whose values are awaited."""

    state: Fit
    """Without the points that are too far off to keep."""
    surrogate: Surrogate
    steps: list[Vector]
    trials: Matrix

    def promise(self, z: Vector) -> float:
        """How much the model says that a step gains."""
        surrogate = self.surrogate
        before, after = surrogate.merits(surrogate.outputs(np.array([surrogate.origin, z])))
        return float(before - after)


@one_thread()
def plan(state: Fit, batch: int) -> Plan:
    state, surrogate = _survey(state, batch)
    region, free = surrogate.region, batch - len(state.running)
    steps = _steps(surrogate, state.radius, free, batch)
    if batch == 1 and state.step == "shrink":
        points = [region.point(z) for z in _samples(state, surrogate, [surrogate.origin], steps, 1)]
    else:
        points = [region.point(z) for z in steps]
        points += map(region.point, _samples(state, surrogate, steps, steps, free - len(steps)))
    return Plan(state, surrogate, steps, np.array(points))


def _survey(state: Fit, batch: int) -> tuple[Fit, Surrogate]:
    """Fit the model to the points nearest the centre, and forget the others."""
    region, centre, n = _region(state), state.found[0], len(state.scale)
    origin = outputs(centre)
    assert origin is not None
    most = min((n + 1) * (n + 2) // 2 + max(batch, TUNING.extra), max(TUNING.most_points, 3 * n))
    most = max(min(most, TUNING.most_numbers // len(origin)), n + 2)
    local = region.local(state.points)
    distances = np.linalg.norm(local, axis=1)
    distinct = np.sort(np.unique(state.points, axis=0, return_index=True)[1])
    near = distinct[np.argsort(distances[distinct], kind="stable")][: most + 1 + most // 4]
    near = near[distances[near] < 1e6]
    rows = [outputs(state.found[at]) for at in near]
    failed = np.array([row is None for row in rows])
    known = near[~failed][1 : most + 1]
    table = np.array([row for row in rows if row is not None][: most + 1])
    model = _model(region, state, local[known], table)
    edge = Polyhedron.separating(local[near] / state.radius, failed)
    walls = Constraints(edge.room * state.radius, -edge.normals, np.zeros(len(edge.room), bool))
    kept = np.sort(near)
    state = replace(state, points=state.points[kept], found=[state.found[at] for at in kept])
    return state, Surrogate(region, model, centre, walls)


def _model(region: Region, state: Fit, known: Matrix, table: Matrix) -> Model:
    """`table` has the centre's outputs, then those at the `known` points."""
    centre = state.found[0]
    count = table.shape[1] - len(centre.margins) - len(centre.equalities)
    table = np.vstack([table[0], table[1:] - table[0]])
    residuals, others = table[:, :count], table[:, count:]
    # A rotation keeps sums of squares, and leaves no more residuals than points.
    rotated = np.linalg.qr(residuals.T, mode="r").T if count > len(table) else residuals
    sizes = rotated[1:]
    if others.size:
        unit = steepest(known, np.linalg.norm(sizes, axis=1))
        units = [steepest(known, np.abs(column)) for column in others[1:].T]
        sizes = np.hstack([sizes, others[1:] * (unit / np.array(units))])
    if region.space.loss.name == "squares":
        table = np.hstack([rotated, others])
    return Model(table[0], known, table[1:], sizes, region.axes, state.variances)


def _region(state: Fit) -> Region:
    """Coordinates in which a step may be somewhat longer where the residuals change less."""
    squares, directions = np.linalg.eigh(state.stiffness)
    sizes = np.log(squares.clip(0) + TUNING.flattest**2 * squares[-1] + 1e-300) / 2
    stretch = np.exp(TUNING.stretch * (sizes.mean() - sizes))
    return Region(state.space, state.points[0], state.scale, (directions * stretch) @ directions.T)


def _steps(surrogate: Surrogate, radius: float, free: int, batch: int) -> list[Vector]:
    """The model's minimizers within several radii, without those that nearly repeat another."""
    count = min(round(free**TUNING.steps_power), max(free - 1, 1), 12)
    shares = np.geomspace(TUNING.shortest, TUNING.longest, count) if count > 2 else [1, 3][:count]
    z, steps = surrogate.origin, list[Vector]()
    for share in shares:
        z = surrogate.minimize(z, share * radius)
        if not steps or np.linalg.norm(z - steps[-1]) > 0.1 * np.linalg.norm(z):
            steps.append(z)
        else:
            steps[-1] = z
            if np.linalg.norm(z) < 0.5 * share * radius:
                break
    return steps


def _samples(
    state: Fit, surrogate: Surrogate, planned: list[Vector], steps: list[Vector], count: int
) -> list[Vector]:
    """Points about the likeliest step, in the directions where its slopes are least known."""
    region, model = surrogate.region, surrogate.model
    random = np.random.default_rng([state.space.seed, state.rounds])
    misses = [
        abs(math.log(np.linalg.norm(z) / state.radius / TUNING.target + 1e-9)) for z in planned
    ]
    order = np.argsort(misses, kind="stable")
    curvature = max((model.variances[1] / model.variances[0]) ** 0.5, 0.1)
    clear = min((model.noise / model.variances[0] ** 0.5 / curvature) ** 0.5, 0.3)
    points, samples = np.vstack([region.local(state.running), *planned]), list[Vector]()
    for turn in range(count):
        if len(samples) >= count:
            break
        around = planned[order[turn // 2 % len(order)]]
        length = np.clip(
            np.linalg.norm(around if around.any() else steps[0]),
            0.1 * state.radius,
            2 * state.radius,
        )
        spread = max(TUNING.spread * length, clear)
        along = _movable(region, around, spread)
        if turn % 2 == 0:
            doubt = along @ model.doubt(around, points) @ along.T if turn == 0 else None
            turns = random.standard_normal((len(along), len(along)))
            moves = (
                np.linalg.eigh(doubt)[1].T[::-1] if doubt is not None else np.linalg.qr(turns)[0]
            ) @ along
            moves = moves * random.choice([-1, 1], (len(moves), 1))
        else:
            moves = -moves
        samples += [region.mirrored(around + spread * move) for move in moves]
    return samples[:count]


def _movable(region: Region, z: Vector, spread: float) -> Matrix:
    """Orthonormal rows that span the directions in which a sample can differ from `z`."""
    pinned = region.space.integer & (spread * region.scale < 0.5)
    normals = np.vstack([region.axes[pinned], region.cheap_slopes(z)[region.cheap_equal]])
    along = null_space(normals / (np.linalg.norm(normals, axis=1)[:, None] + 1e-300))
    return along if len(along) else np.eye(len(z))


@one_thread()
def learn(planned: Plan, got: Exchange, batch: int) -> Fit:
    """Judge the model by the values that came, move the centre, and set the radius."""
    state, surrogate = planned.state, planned.surrogate
    before = _merit(surrogate, state.found[0])
    gains = before - np.array([_merit(surrogate, value) for value in got.values])
    winner = int(gains.argmax())
    gain, z = gains[winner], surrogate.region.local(got.points[winner])
    promised, length = planned.promise(z), float(np.linalg.norm(z))
    reach = float(np.linalg.norm(planned.steps[-1])) / state.radius
    if batch == 1 and state.step == "shrink":
        step, factor = "sample", 1.0
    elif batch == 1:
        ratio = gain / promised if promised > 0 else -1
        if ratio > 0.7:
            step, factor = "step", max(2 * reach, 0.5)
        elif ratio > 0.1:
            step, factor = "step", max(reach, 0.5)
        else:
            step, factor = "shrink", np.clip(0.5 * reach, 0.1, 0.5)
    elif not gain > 0:
        step, factor = "shrink", TUNING.shrink * np.clip(reach, 0.3, 1)
    elif gain > 0.25 * promised > 0:
        step, factor = (
            "step",
            np.clip((1.6 * length / state.radius) ** TUNING.follow, 0.3, TUNING.grow),
        )
    else:
        step, factor = "sample", TUNING.poor
    radius = float(state.radius * factor ** min(len(got.values) / batch, 1))
    state = state.adding(got.points, got.values, winner if gain > 0 else None)
    scale, stiffness = _scales(state, surrogate, z if gain > 0 else surrogate.origin)
    return replace(
        state,
        step=step,
        scale=scale,
        stiffness=stiffness,
        radius=min(max(radius, 1e-14), 1e3),
        variances=surrogate.model.variances,
        running=got.running,
        ages=got.ages,
        rounds=state.rounds + 1,
        stalls=0 if gain > 1e-4 * before else state.stalls + len(got.values),
    )


def _merit(surrogate: Surrogate, value: Value) -> float:
    if outputs(value) is None:
        return math.inf
    returned = np.array([[*value.margins, *value.equalities]])
    return value.f + float(np.sum(surrogate.penalties(returned)))


def _scales(state: Fit, surrogate: Surrogate, z: Vector) -> tuple[Vector, Matrix]:
    """Each variable's unit is its own size, or more where that would hardly be felt."""
    space, x = state.space, np.abs(state.points[0])
    slopes = surrogate.model.jacobian(z)[: surrogate.count] @ surrogate.region.inverse
    slopes = np.nan_to_num(slopes).clip(-1e140, 1e140)
    lengths = np.linalg.norm(slopes, axis=0) / state.scale + 1e-300
    felt = TUNING.weak * (lengths * np.where(space.log, 1, x)).max() / lengths
    scale = np.maximum(x, np.clip(felt, 1e-6 * state.sizes, state.sizes))
    scale = np.where(space.log | ~np.isnan(space.step), state.sizes, scale)
    scale = np.minimum(scale, space.upper - space.lower)
    slopes = slopes * (scale / state.scale)
    return scale, slopes.T @ slopes
