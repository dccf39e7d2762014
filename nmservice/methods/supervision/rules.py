"""The papers' stop rules. A search ends on a rule with the rule's name as its reason."""

import math
from collections.abc import Callable
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from nmservice.methods.base import State
from nmservice.methods.simplex import geometry
from nmservice.numerics.arrays import Vector
from nmservice.validation import Choice, Count, Model

Limit = Annotated[float, Field(ge=0)]


class Course(NamedTuple):
    """The states that a rule may look at. Rules are tested after each move."""

    origin: State
    """The first of all."""
    first: State
    """The first since the last restart."""
    previous: State
    now: State


class Rule(Model):
    """A stop rule. Like a method it is pure: `met` depends on its argument alone."""

    name: str
    times: Count = Field(1, description="In how many iterations in a row it must be met.")

    claims_minimum: ClassVar[bool] = False
    """If so, the rule replaces the default tolerance, and the minimum is checked when it is met."""

    def met(self, course: Course) -> bool:
        raise NotImplementedError


class FunctionRule(Rule):
    """A user's function of the state."""

    function: Callable[[State], object] = Field(exclude=True)

    def met(self, course: Course) -> bool:
        return bool(self.function(course.now))


class _Convergence(Rule):
    claims_minimum = True


def _f(state: State) -> Vector:
    """The values, with NaN for an infeasible or infinite one, so that no test on it holds."""
    return np.array([value.f if value.usable else math.nan for value in state.values])


def _spread(state: State) -> float:
    return float(np.ptp(_f(state)))


def _share(fraction: float, of: float) -> float:
    return fraction * of if math.isfinite(of) else 0.0


class OnF(_Convergence):
    """The mean value is near zero. For problems whose minimum is zero."""

    name: Literal["f"] = "f"
    absolute: Limit = 0.0
    relative: Limit = 1e-12

    def met(self, course: Course) -> bool:
        limit = self.absolute + _share(self.relative, abs(_f(course.origin)[0]))
        return bool(abs(_f(course.now).mean()) < limit)


class OnX(_Convergence):
    """The centre has hardly moved. The best vertex often stays put, so it would not do."""

    name: Literal["x"] = "x"
    absolute: Limit = 0.0
    relative: Limit = 1e-8

    def met(self, course: Course) -> bool:
        centre, before = course.now.vertices.mean(0), course.previous.vertices.mean(0)
        return math.dist(centre, before) < self.absolute + self.relative * math.hypot(*centre)


class Size(_Convergence):
    name: Literal["size"] = "size"
    absolute: Limit = 0.0
    relative: Limit = 1e-8

    def met(self, course: Course) -> bool:
        first = geometry.sigma_plus(np.vstack([course.first.space.start, course.first.vertices]))
        return geometry.sigma_plus(course.now.vertices) < self.absolute + self.relative * first


class Diameter(_Convergence):
    name: Literal["diameter"] = "diameter"
    absolute: Limit = 1e-8

    def met(self, course: Course) -> bool:
        vertices, limit = course.now.vertices, self.absolute
        return geometry.sigma_plus(vertices) < limit and geometry.diameter(vertices) < limit


class SizeAndSpread(_Convergence):
    name: Literal["size_and_spread"] = "size_and_spread"
    size: Limit = 1e-4
    spread: Limit = 1e-4

    def met(self, course: Course) -> bool:
        now = course.now
        return _spread(now) < self.spread and geometry.sigma_plus(now.vertices) < self.size


class Variance(_Convergence):
    """Nelder and Mead's (1965) own test."""

    name: Literal["variance"] = "variance"
    absolute: Limit = 1e-16
    relative: Limit = 0.0

    def met(self, course: Course) -> bool:
        if len(course.now.values) < 2:
            return False
        limit = self.absolute + _share(self.relative, float(_f(course.origin).var(ddof=1)))
        return bool(_f(course.now).var(ddof=1) < limit)


class ParkinsonHutchinson(_Convergence):
    """The vertices have hardly moved (Dennis and Woods 1985, 2.7)."""

    name: Literal["parkinson_hutchinson"] = "parkinson_hutchinson"
    absolute: Limit = 1e-16

    def met(self, course: Course) -> bool:
        old, new = ({*map(tuple, s.vertices.tolist())} for s in (course.previous, course.now))
        # A shrink keeps the order of coordinates, so sorting pairs each vertex with its image.
        moves = np.array(list(map(math.dist, sorted(old - new), sorted(new - old))))
        return bool(moves @ moves / course.now.vertices.shape[1] < self.absolute)


class Woods(_Convergence):
    """The size relative to the best point (Dennis and Woods 1985, 2.8)."""

    name: Literal["woods"] = "woods"
    relative: Limit = 1e-8

    def met(self, course: Course) -> bool:
        vertices = course.now.vertices
        return geometry.sigma_plus(vertices) / max(1, math.hypot(*vertices[0])) < self.relative


class Avriel(_Convergence):
    """The deviation about a mean that leaves out the best vertex (Gurson, 2.19)."""

    name: Literal["avriel"] = "avriel"
    absolute: Limit = 1e-8

    def met(self, course: Course) -> bool:
        f = _f(course.now)
        return len(f) > 1 and math.sqrt(np.mean((f - f[1:].mean()) ** 2)) < self.absolute


class BoxSpread(_Convergence):
    name: Literal["box"] = "box"
    spread: Limit = 1e-5
    times: Count = 5

    def met(self, course: Course) -> bool:
        return _spread(course.now) < self.spread


class Kelley(Rule):
    """Stagnation: the mean value fell too little for the simplex's gradient (Kelley 1999)."""

    name: Literal["kelley"] = "kelley"
    decrease: Limit = Field(1e-4, description="Kelley's alpha.")
    normalize: Literal["norm", "squared-norm", "none"] = "norm"
    gradient: Literal["before-step", "after-step"] = "before-step"

    def met(self, course: Course) -> bool:
        factor = np.float64(self.decrease)
        if self.normalize != "none":
            power = 1 if self.normalize == "norm" else 2
            factor *= geometry.sigma_plus(course.origin.vertices) / _slope(course.origin) ** power
        slope = _slope(course.previous if self.gradient == "before-step" else course.now)
        return bool(_f(course.previous).mean() - _f(course.now).mean() <= factor * slope**2)


def _slope(state: State) -> np.float64:
    gradient = geometry.forward_gradient(state.vertices, _f(state))
    return np.float64(math.hypot(*gradient))


def _as_rule(data: object) -> object:
    if isinstance(data, type | Rule) or not callable(data):
        return data
    return FunctionRule(name=getattr(data, "__name__", type(data).__name__), function=data)


RULES = Choice("rule", Rule, [*_Convergence.__subclasses__(), Kelley], _as_rule)
AnyRule = Annotated[Rule, RULES]
