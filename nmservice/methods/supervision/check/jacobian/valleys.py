"""Looks far along the directions in which slopes say too little, since a plateau has none.

Each *look* moves one weak variable, one weak combination or one integer, and then fits the strong
directions anew on the Jacobian. That follows a curved valley. Between two looks on a ray the
residuals are interpolated, which finds a dip that both have missed.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nmservice.methods.base import Step
from nmservice.methods.supervision.check.jacobian.linear import GaussNewtonStep, LinearModel
from nmservice.methods.supervision.check.jacobian.rays import Ray
from nmservice.methods.supervision.check.probes import Probes
from nmservice.methods.supervision.tuning import VALLEYS
from nmservice.methods.threads import one_thread
from nmservice.numerics.arrays import Vector


class Hope(NamedTuple):
    """A point that is predicted to be lower."""

    f: float
    ray: int
    place: float
    x: Vector


def look_far(
    model: LinearModel, rays: list[Ray], centre: GaussNewtonStep, probes: Probes
) -> Step[float | None]:
    """Return the least rise in f at any look, or None if a run was lower by what its ray needs."""
    region, f = model.region, min(model.centre.f, probes.value.f)
    looks = [{0.0: centre} for _ in rays]
    hopes = [
        Hope(f, at, float(region.local(x) @ ray.direction), x)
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
                if refit := model.step(region.local(hope.x), value):
                    looks[hope.ray][hope.place] = refit
            found = (
                hope
                for at, each in enumerate(looks)
                for hope in _hopes(model, at, rays[at].direction, each, f - rays[at].needed)
            )
            new = [hope for hope in found if hope.x.tobytes() not in probes.seen]
        hopes = sorted(new, key=lambda hope: hope.f)[: VALLEYS.hopes]
    return min((look.f - f for each in looks for at, look in each.items() if at), default=np.inf)


def _is_far_lower(model: LinearModel, f: float) -> bool:
    """Test whether `f` lies as many standard errors below the centre as the furthest look is off.

    Those are the errors that a fit would have there, since the centre's may come from its misfit.
    """
    centre = model.centre.f
    return (centre - f) * centre > VALLEYS.deviations**2 * model.variance * f


def _hopes(
    model: LinearModel,
    ray: int,
    direction: Vector,
    looks: dict[float, GaussNewtonStep],
    target: float,
) -> Iterator[Hope]:
    """Yield the refitted looks that promise to beat `target`, and such points between looks."""
    region, places = model.region, sorted(looks)
    for place in places:
        if place and looks[place].f < target:
            yield Hope(looks[place].f, ray, place, region.point(looks[place].end))
    for near, far in (sorted(pair, key=abs) for pair in pairwise(places)):
        one, other = looks[near], looks[far]
        change = other.residuals - one.residuals
        best = float(-(one.residuals @ change) / (change @ change + 1e-300))
        if 0 < best < 1 and (f := model.loss.total(one.residuals + best * change)) < target:
            # An effect that sets in suddenly has its dip further on than a straight line puts it.
            # The other variables are tried both at the dip's own refit, and as much further on.
            further = max(best**0.5, 0.5)
            for share, of_others in (best, best), (further, further), (further, best):
                refitted = one.end + of_others * (other.end - one.end)
                x = region.point(refitted + (share - of_others) * (far - near) * direction)
                yield Hope(f, ray, near + share * (far - near), x)
