"""The first half of a round: fit the model, and choose the points to try."""

from typing import NamedTuple

import numpy as np

from nmservice.methods.base import Space
from nmservice.methods.quadratic.equalities import Taylor
from nmservice.methods.quadratic.model import Hyperparameters, Polynomials
from nmservice.methods.quadratic.region import Region
from nmservice.methods.quadratic.state import Descent
from nmservice.methods.quadratic.subproblem import Subproblem
from nmservice.methods.quadratic.tuning import MODEL, NOISE, STEPS
from nmservice.methods.threads import one_thread
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.numerics.noise import POINTS, rounding
from nmservice.numerics.trust_region import Polyhedron


class Fit(NamedTuple):
    region: Region
    subproblem: Subproblem
    fitted: list[int]
    """The rows of the state that the model was fitted to, nearest first."""
    kept: list[int]
    """Those that are still near enough to keep."""


class Plan(NamedTuple):
    """A round whose values are awaited."""

    fit: Fit
    trials: Matrix
    furthest: Vector
    """The end of the path down the model."""
    stepped: bool
    """Whether a step is among the trials."""
    level: float
    """The deviation of the noise or the rounding, in the model's units."""


def fit_model(state: Descent, batch: int, cap=0) -> Fit:
    """A model of the points nearest the centre."""
    region = Region(state.space, state.centre, state.frame)
    cheap, local = Taylor(region), region.local(state.points)
    distances, size = np.linalg.norm(local, axis=1), len(state.centre) - len(cheap.origin)
    most = max(size + 1, 1) * (size + 2) * MODEL.points + max(batch, MODEL.least_batch)
    most = int(min(most * (NOISE.more_points if state.noise else 1), MODEL.most_points))
    most = cap or most
    _, distinct = np.unique(state.points, axis=0, return_index=True)
    # In noise the nearest points show the least, so within the region the latest are preferred.
    rank = np.where(distances > 0, distances.clip(NOISE.recent * bool(state.noise)), 0)
    near = distinct[np.lexsort((-distinct, rank[distinct]))][: most * 3 // 2]
    columns = state.modelled(state.table[near])
    edge = Polyhedron.separating(local[near], outside=np.isnan(columns[:, 0]))
    columns = columns[:, ~np.isnan(columns[0])]
    known = np.flatnonzero(~np.isnan(columns).any(axis=1) & (distances[near] < 1e8))[:most]
    if not columns.size:  # nothing has given a number yet
        columns, known = np.zeros((1, 1)), known[:1]
    model = Polynomials(local[near[known]], columns[known], Hyperparameters(*state.hyperparameters))
    returned = min(state.equalities, columns.shape[1] - 1)
    subproblem = Subproblem(model, returned, cheap, region.bounds().intersection(edge))
    return Fit(region, subproblem, list(near[known]), sorted({*near, state.lowest}))


@one_thread()
def plan_round(state: Descent, batch: int) -> Plan:
    """Steps on the model and samples about them, as many as there are free slots."""
    fit, free = fit_model(state, batch), batch - len(state.running)
    region, subproblem = fit.region, fit.subproblem
    level = _level(state) / subproblem.model.units[0]
    path, running = subproblem.steps(_lengths(batch, batch)), region.local(state.running)
    steps = [z for z in path if not _under_way(z, running)]
    most = max(
        1,
        int(min(free * STEPS.eager * len(_lengths(batch, batch)) / batch, free * STEPS.half) + 0.5),
    )
    if len(steps) > most:
        steps = [steps[(state.rounds * most + turn) % len(steps)] for turn in range(most)]
    terms = (subproblem.size + 1) * (subproblem.size + 2) // 2
    for k in STEPS.others:
        if k * terms < len(fit.fitted) * 0.8:
            steps += fit_model(state, batch, int(k * terms) + 2).subproblem.steps(
                _lengths(batch, batch)[::2]
            )
    if free == 1 and state.wants_sample:
        steps = []
    probes = _probes(state, fit)[: free - len(steps)]
    samples = probes + _samples(
        state,
        subproblem,
        path,
        np.vstack([running, *steps]),
        free - len(steps) - len(probes),
        level,
        batch,
    )
    trials = np.array([region.point(z) for z in steps + samples])
    return Plan(fit, trials, path[-1], bool(steps), level)


def beside_centre(state: Descent, region: Region) -> Vector:
    """The values at the centre and at the distinct points next to it."""
    close = np.linalg.norm(region.local(state.points), axis=1) < NOISE.close
    rows = np.flatnonzero(close & np.isfinite(state.table[:, 1]))
    return state.table[rows[np.unique(state.points[rows], axis=0, return_index=True)[1]], 1]


def _probes(state: Descent, fit: Fit) -> list[Vector]:
    """Points next to the centre, to tell whether the model's errors are noise."""
    suspected = fit.subproblem.model.fitted.noise > NOISE.suspected and state.stalls >= NOISE.stalls
    if state.noise or state.restoring or not suspected or state.space.integer.all():
        return []
    count = NOISE.probes + 1 - len(beside_centre(state, fit.region))
    return list(NOISE.close / 5 * directions(state.space, state.rounds, max(count, 0)))


def _samples(state, subproblem, path, expected, count, level, batch):
    if not count:
        return []
    # Samples must lie far enough apart for their differences to stand clear of the noise.
    spread = STEPS.spread * np.clip(np.linalg.norm(path[0]), STEPS.least_spread, 1)
    spread = max(spread, min(NOISE.clear * level, 1) ** 0.5)
    groups = int(
        np.clip(
            count
            // max(
                STEPS.group * (subproblem.size + 1)
                + STEPS.terms * (subproblem.size + 1) * subproblem.size / 2,
                1,
            ),
            1,
            len(path),
        )
    )
    anchors = (
        [min(1, len(path) - 1)]
        if groups == 1
        else np.rint(np.linspace(min(1, len(path) - groups), len(path) - 1, groups)).astype(int)
    )
    samples = []
    ways = directions(state.space, state.rounds, count + STEPS.spare_directions)
    for number, anchor in enumerate(anchors):
        share = count // groups + (number < count % groups)
        around = path[anchor]
        ways = np.roll(ways, share, axis=0)
        mine = ways[: share + STEPS.spare_directions]
        width = spread * (1 if groups == 1 else max(1, np.linalg.norm(around)) ** STEPS.widen)
        lengths = np.full(len(mine), width)
        if share > STEPS.layered * (subproblem.size + 1):
            lengths *= np.resize([1, STEPS.shell], len(mine))
        moves = subproblem.cheap.along(around, mine, lengths)
        samples += subproblem.samples(around, moves, share, expected)
    return samples


def directions(space: Space, rounds: int, count: int) -> Matrix:
    """Random unit vectors, at right angles to each other as far as they can be."""
    random, size = np.random.default_rng([space.seed, rounds]), len(space.start)
    shape = count // size + 1, size, min(size, count + 1)
    bases, triangles = np.linalg.qr(random.standard_normal(shape))
    bases *= np.sign(triangles.diagonal(axis1=1, axis2=2))[:, None]
    return np.concatenate(bases.transpose(0, 2, 1))[:count]


def _lengths(free: int, batch: int) -> Vector:
    count = min(round((free * STEPS.count) ** 0.5), STEPS.most, free)
    if count == 1:
        return np.array([STEPS.single])
    wider = max(free / 8, 1)
    return np.geomspace(
        STEPS.shortest / wider**STEPS.shorter, STEPS.longest * wider**STEPS.longer, count
    )


def _under_way(z: Vector, running: Matrix) -> bool:
    return bool((np.linalg.norm(running - z, axis=1) < STEPS.repeat * np.linalg.norm(z)).any())


def _level(state: Descent) -> float:
    """The deviation of f: that of the noise, or of the last digit of the lowest values."""
    if state.restoring:
        return 0
    lowest = np.sort(state.table[:, 1])[:POINTS]
    return max(state.noise, rounding(lowest), float(np.spacing(abs(lowest[0]))))
