"""Looks far along the directions in which slopes say too little, since a plateau has none.

Each *look* moves one weak variable, one weak combination or one integer, and then fits the strong
directions anew on the Jacobian. That follows a curved valley. Between two looks on a ray the
residuals are interpolated, which finds a dip that both have missed. A valley that falls is also
tried nearer than its first look, where it has bent less, and further than its last.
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
    closing: bool = False
    """This is true if the run was itself a refit, and came much nearer to what was predicted."""


class Hope(NamedTuple):
    """A point that is predicted to have the lower value `f`."""

    f: float
    fall: float
    """How far that is below the runs that predict it. The error of a refit grows with this."""
    place: float
    x: Vector


class Valley:
    """The looks on one ray, by their places along it. Its hopes are below `target`."""

    def __init__(
        self, model: LinearModel, ray: Ray, centre: GaussNewtonStep, target: float
    ) -> None:
        self.model, self.ray, self.centre, self.target = model, ray, centre, target
        self.looks: dict[float, Look] = {}

    def first_looks(self) -> Iterator[Hope]:
        region = self.model.region
        for x in self.ray.points:
            if region.space.feasible(x) and not np.array_equal(x, region.centre):
                yield Hope(self.target, 0, float(region.local(x) @ self.ray.direction), x)

    def record(self, hope: Hope, value: Value) -> None:
        """Put the run in its place, unless it is a refit that has overshot a large gain.

        That shows only that the Jacobian does not hold there, so the promise of the gain stands.
        """
        z, last = self.model.region.local(hope.x), self.looks.get(hope.place)
        overshot = last and last.f < value.f and _is_far_lower(self.model, last.refit.f)
        if not overshot and (refit := self.model.step(z, value)):
            closing = bool(last) and value.f - refit.f < VALLEYS.closing * hope.fall
            self.looks[hope.place] = Look(z, value.f, refit, closing)

    def is_worth_more_rounds(self, hope: Hope) -> bool:
        look = self.looks.get(hope.place)
        return bool(look and look.closing) or _is_far_lower(self.model, hope.f)

    def hopes(self) -> Iterator[Hope]:
        """Yield the refits that promise a gain, and such points between and beyond the looks."""
        for place, look in sorted(self.looks.items()):
            if place and look.refit.f < self.target:
                x = self.model.region.point(look.refit.end)
                yield Hope(look.refit.f, look.f - look.refit.f, place, x)
        for side in -1, 1:
            if places := sorted((at for at in self.looks if side * at > 0), key=abs):
                yield from self._between(places)
                if self.looks[places[0]].refit.f < self.target:
                    yield from self._scaled(places[0], VALLEYS.nearer)
                if self.looks[places[-1]].refit.f >= self.target:
                    yield from self._scaled(places[-1], VALLEYS.further)

    def _scaled(self, place: float, factor: float) -> Iterator[Hope]:
        """Yield the point at a multiple of a look's place, if the valley is a parabola."""
        (z, f, refit, _), centre = self.looks[place], self.centre
        lower = self.model.loss.total(
            centre.residuals + factor * (refit.residuals - centre.residuals)
        )
        if lower < self.target:
            end = centre.end + factor * z + factor**2 * (refit.end - z - centre.end)
            fall = factor**4 * (f - refit.f)
            yield Hope(lower, fall, factor * place, self.model.region.point(end))

    def _between(self, places: list[float]) -> Iterator[Hope]:
        """Yield the dips between neighbours, among the centre and the looks on one side."""
        model = self.model
        looks = self.looks | {0.0: Look(model.zero, model.centre.f, self.centre)}
        for near, far in pairwise([0.0, *places]):
            one, other = looks[near].refit, looks[far].refit
            change = other.residuals - one.residuals
            best = float(-(one.residuals @ change) / (change @ change + 1e-300))
            if (
                0 < best < 1
                and (f := model.loss.total(one.residuals + best * change)) < self.target
            ):
                # An effect that sets in suddenly has its dip further on than a line puts it.
                # The others are tried both at the dip's own refit, and as much further on.
                further, fall = max(best**0.5, 0.5), max(looks[near].f, looks[far].f) - f
                for share, of_others in (best, best), (further, further), (further, best):
                    refitted = one.end + of_others * (other.end - one.end)
                    end = refitted + (share - of_others) * (far - near) * self.ray.direction
                    yield Hope(f, fall, near + share * (far - near), model.region.point(end))


def look_far(
    model: LinearModel, rays: list[Ray], centre: GaussNewtonStep, probes: Probes
) -> Step[float | None]:
    """Return the least rise in f at any look, or None if a run was lower by what its ray needs."""
    f = min(model.centre.f, probes.value.f)
    valleys = [Valley(model, ray, centre, f - ray.needed) for ray in rays]
    hopes = [(valley, hope) for valley in valleys for hope in valley.first_looks()]
    for count in range(VALLEYS.most_rounds):
        if count >= VALLEYS.rounds:
            hopes = [(valley, hope) for valley, hope in hopes if valley.is_worth_more_rounds(hope)]
        values = yield from probes.ask([hope.x for _, hope in hopes])
        with one_thread():
            for (valley, hope), value in zip(hopes, values, strict=True):
                if value.usable and value.f < valley.target:
                    return None
                valley.record(hope, value)
            hopes = _best_hopes(valleys, probes, f)
    looks = (look for valley in valleys for place, look in valley.looks.items() if place)
    return min((look.refit.f - f for look in looks), default=np.inf)


def _best_hopes(valleys: list[Valley], probes: Probes, f: float) -> list[tuple[Valley, Hope]]:
    """Choose in turn the lowest new hopes and the surest, whose fall is least beside their gain.

    The lowest may lead off a plateau. But they come from far away, and most of them are false.
    """
    found = ((valley, hope) for valley in valleys for hope in valley.hopes())
    new = [(valley, hope) for valley, hope in found if hope.x.tobytes() not in probes.seen]
    lowest = np.argsort([hope.f for _, hope in new], kind="stable")
    surest = np.argsort([hope.fall / (f - hope.f) for _, hope in new], kind="stable")
    in_turn = dict.fromkeys(np.column_stack([lowest, surest]).flat)
    return [new[at] for at in in_turn][: VALLEYS.hopes]


def _is_far_lower(model: LinearModel, f: float) -> bool:
    """Test whether `f` lies as many standard errors below the centre as the furthest look is off.

    Those are the errors that a fit would have there, since the centre's may come from its misfit.
    """
    centre = model.centre.f
    return (centre - f) * centre > VALLEYS.deviations**2 * model.variance * f
