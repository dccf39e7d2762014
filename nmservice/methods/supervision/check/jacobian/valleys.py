"""Looks far along the directions in which slopes say too little, since a plateau has none.

Each *look* moves one weak variable, one weak combination or one integer, and then fits the strong
directions anew on the Jacobian. That follows a curved valley. Between two looks on a ray the
residuals are interpolated, which finds a dip that both have missed.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nmservice.methods.base import Step, Value
from nmservice.methods.supervision.check.jacobian.linear import GaussNewtonStep, LinearModel
from nmservice.methods.supervision.check.jacobian.rays import Ray
from nmservice.methods.supervision.check.probes import Probes
from nmservice.methods.supervision.tuning import VALLEYS
from nmservice.methods.threads import one_thread
from nmservice.numerics.arrays import Vector


class Look(NamedTuple):
    """A run at the point `z` that gave `f`, and the refit that is predicted from it."""

    z: Vector
    f: float
    refit: GaussNewtonStep


class Hope(NamedTuple):
    """A point that is predicted to have the lower value `f`."""

    f: float
    fall: float
    """How far that is below the runs that predict it. The error of a refit grows with this."""
    ray: int
    place: float
    x: Vector


def look_far(
    model: LinearModel, rays: list[Ray], centre: GaussNewtonStep, probes: Probes
) -> Step[float | None]:
    """Return the least rise in f at any look, or None if a run was lower by what its ray needs."""
    region, f = model.region, min(model.centre.f, probes.value.f)
    looks = [{0.0: Look(model.zero, model.centre.f, centre)} for _ in rays]
    hopes = [
        Hope(f, 0, at, float(region.local(x) @ ray.direction), x)
        for at, ray in enumerate(rays)
        for x in ray.points
        if region.space.feasible(x) and not np.array_equal(x, region.centre)
    ]
    for count in range(VALLEYS.most_rounds):
        if count >= VALLEYS.rounds:
            hopes = [hope for hope in hopes if _is_far_lower(model, hope.f)]
        values = yield from probes.ask([hope.x for hope in hopes])
        with one_thread():
            for hope, value in zip(hopes, values, strict=True):
                if value.usable and value.f < f - rays[hope.ray].needed:
                    return None
                _record(model, looks[hope.ray], hope, value)
            found = (
                hope
                for at, each in enumerate(looks)
                for hope in _hopes(model, at, rays[at].direction, each, f - rays[at].needed)
            )
            hopes = _best([hope for hope in found if hope.x.tobytes() not in probes.seen], f)
    refits = (look.refit for each in looks for place, look in each.items() if place)
    return min((refit.f - f for refit in refits), default=np.inf)


def _record(model: LinearModel, looks: dict[float, Look], hope: Hope, value: Value) -> None:
    """Put the run in its place on the ray, unless it is a refit that has overshot a large gain.

    That shows only that the Jacobian does not hold there, so the promise of the gain stands.
    """
    z, last = model.region.local(hope.x), looks.get(hope.place)
    overshot = last and last.f < value.f and _is_far_lower(model, last.refit.f)
    if not overshot and (refit := model.step(z, value)):
        looks[hope.place] = Look(z, value.f, refit)


def _best(hopes: list[Hope], f: float) -> list[Hope]:
    """Choose in turn the lowest hopes and the surest, whose fall is least beside their gain.

    The lowest may lead off a plateau. But they come from far away, and most of them are false.
    """
    lowest = sorted(hopes, key=lambda hope: hope.f)
    surest = sorted(hopes, key=lambda hope: hope.fall / (f - hope.f))
    in_turn = {id(hope): hope for pair in zip(lowest, surest, strict=True) for hope in pair}
    return list(in_turn.values())[: VALLEYS.hopes]


def _is_far_lower(model: LinearModel, f: float) -> bool:
    """Test whether `f` lies as many standard errors below the centre as the furthest look is off.

    Those are the errors that a fit would have there, since the centre's may come from its misfit.
    """
    centre = model.centre.f
    return (centre - f) * centre > VALLEYS.deviations**2 * model.variance * f


def _hopes(
    model: LinearModel, ray: int, direction: Vector, looks: dict[float, Look], target: float
) -> Iterator[Hope]:
    """Yield the refitted looks that promise to beat `target`, and such points between looks."""
    region, places = model.region, sorted(looks)
    for place in places:
        _, f, refit = looks[place]
        if place and refit.f < target:
            yield Hope(refit.f, f - refit.f, ray, place, region.point(refit.end))
    for near, far in (sorted(pair, key=abs) for pair in pairwise(places)):
        one, other = looks[near].refit, looks[far].refit
        change, higher = other.residuals - one.residuals, max(looks[near].f, looks[far].f)
        best = float(-(one.residuals @ change) / (change @ change + 1e-300))
        if not near and best >= 1 and (f := model.loss.total(one.residuals + change / 2)) < target:
            # The valley still falls at its first look. Half as far, it bends a quarter as much.
            z = looks[far].z
            x = region.point(one.end + z / 2 + (other.end - z - one.end) / 4)
            yield Hope(f, (higher - f) / 4**2, ray, far / 2, x)
        if 0 < best < 1 and (f := model.loss.total(one.residuals + best * change)) < target:
            # An effect that sets in suddenly has its dip further on than a straight line puts it.
            # The other variables are tried both at the dip's own refit, and as much further on.
            further = max(best**0.5, 0.5)
            for share, of_others in (best, best), (further, further), (further, best):
                refitted = one.end + of_others * (other.end - one.end)
                x = region.point(refitted + (share - of_others) * (far - near) * direction)
                yield Hope(f, higher - f, ray, near + share * (far - near), x)
