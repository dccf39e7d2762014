"""Turns Python arguments into a job."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from pydantic import Field, ValidationError

from nmservice.methods.registry import default_method
from nmservice.numerics.arrays import Vector
from nmservice.search.problem import Constraint, Problem
from nmservice.spec.job import JobSpec

OBJECTIVE = {"type": "python", "function": "nmservice.local.call:in_worker"}
VARIABLE_FIELDS = {"start": "x0", "lower": "bounds", "upper": "bounds", "type": "integrality"}


class LocalSpec(JobSpec):
    """A job that may also have Python functions as cheap constraints."""

    margins: list[Constraint] = Field([], exclude=True)

    def problem(self) -> Problem:
        problem = super().problem()
        problem.constraints = [*problem.constraints, *self.margins]
        return problem


def make_spec(fields: dict[str, Any], names: Mapping[str, str]) -> LocalSpec:
    """Validate a job. `names` has the caller's names for its fields, for use in errors."""
    fields = plain(fields) | {"objective": OBJECTIVE}
    try:
        spec = LocalSpec.model_validate(fields)
        if spec.margins and "method" not in fields:
            method = default_method(spec.problem().spaces()[0], constrained=True)
            spec = LocalSpec.model_validate(fields | {"method": method})
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{_field(first['loc'], names)}: {first['msg']}") from None
    return spec


def _field(location: Sequence[str | int], names: Mapping[str, str]) -> str:
    match location:
        case "variables", int(index), str(key):
            location = VARIABLE_FIELDS.get(key, key), index
        case ("variables",):
            location = ("x0",)
        case "method", "name":
            location = ("method",)
        case "method" | "stop" | "evaluation", _, *_:
            location = location[1:]
    head, *rest = location
    tail = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in rest)
    path = names.get(str(head), str(head)) + "".join(tail)
    return names.get(path, path)


def plain(item: Any) -> Any:
    """`item` with NumPy's types and tuples turned into those of JSON, which the models expect."""
    if isinstance(item, np.ndarray | np.generic):
        return item.tolist()
    if isinstance(item, Mapping):
        return {key: plain(part) for key, part in item.items()}
    return [plain(part) for part in item] if isinstance(item, list | tuple) else item


def numbers(name: str, given: Any) -> Vector:
    """`given` as an array of doubles with at least one dimension."""
    try:
        if given is None or np.iscomplexobj(given):
            raise TypeError
        return np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        raise ValueError(f"{name}: expected real numbers, not {given!r:.80}") from None


def each(name: str, given: Any, count: int) -> list[Any]:
    """One item for each variable, from one for all or from a list."""
    items: list[Any] = np.ravel(np.array(given, object)).tolist()
    if len(items) not in (1, count):
        raise ValueError(f"{name}: it has {len(items)} items, but x0 has {count}")
    return items * (count // len(items))


def variables(x0: Vector, **columns: list[Any]) -> list[dict[str, Any]]:
    if x0.ndim != 1:
        raise ValueError(f"x0: expected a vector, not an array of shape {x0.shape}")
    return [
        {"name": f"x{i + 1}", "start": start, **{key: items[i] for key, items in columns.items()}}
        for i, start in enumerate(x0.tolist())
    ]


def bound_columns(bounds: Any, count: int) -> dict[str, list[Any]]:
    """The lower and upper bounds in a list of pairs, or in an object such as SciPy's `Bounds`."""
    if bounds is None:
        return {}
    if hasattr(bounds, "lb"):
        lower, upper = bounds.lb, bounds.ub
    else:
        try:
            lower, upper = zip(*((None, None) if b is None else b for b in bounds), strict=True)
        except (TypeError, ValueError):
            raise ValueError("bounds: expected a pair (lower, upper) for each variable") from None
    return {"lower": each("bounds", lower, count), "upper": each("bounds", upper, count)}


def constraint_fields(constraints: Any, x0: Vector) -> dict[str, list[Any]]:
    """Sort constraints into expressions and functions, with one function for each inequality."""
    if constraints is None:
        return {}
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    texts = [item for item in given if isinstance(item, str)]
    others = [(f"constraints[{i}]", c) for i, c in enumerate(given) if not isinstance(c, str)]
    margins = [margin for name, item in others for margin in _margins(name, item, x0)]
    return {"constraints": texts, "margins": margins}


def _limits(name: str, item: Any) -> tuple[Callable[[Vector], Any], Any, Any]:
    """A constraint of any form as a function, with its lower and upper limits."""
    if isinstance(item, Mapping) and callable(item.get("fun")):
        kind, args = str(item.get("type")).lower(), item.get("args", ())
        if kind not in ("ineq", "eq"):
            raise ValueError(f"{name}: its type must be 'ineq'")
        return lambda x: item["fun"](x, *args), 0, 0 if kind == "eq" else math.inf
    if hasattr(item, "lb"):
        return item.fun if hasattr(item, "fun") else item.A.dot, item.lb, item.ub
    if callable(item):
        return item, 0, math.inf
    raise ValueError(f"{name}: expected an expression, a function, or one of SciPy's constraints")


def _margins(name: str, item: Any, x0: Vector) -> Iterator[Constraint]:
    function, lower, upper = _limits(name, item)

    @lru_cache(maxsize=1)
    def values(*x: float) -> list[float]:
        found = np.ravel(function(np.array(x)))
        if found.dtype.kind not in "iuf":  # False would count as 0, and so as met
            raise ValueError(f"{name}: it returned {found}; return numbers, met when >= 0")
        return found.astype(float).tolist()  # type: ignore[no-any-return]

    def margin(index: int, limit: float, sign: int, x: Sequence[float]) -> float:
        return sign * (values(*x)[index] - limit)

    count = len(values(*x0.tolist()))
    if not {np.size(lower), np.size(upper)} <= {1, count}:
        raise ValueError(f"{name}: its limits do not fit the {count} values that it returns")
    limits = zip(each(name, lower, count), each(name, upper, count), strict=True)
    for index, (low, high) in enumerate(limits):
        if low >= high:
            raise ValueError(f"{name}: an equality cannot be searched; solve it for a variable")
        for limit, sign in (low, 1), (high, -1):
            if math.isfinite(limit):
                yield partial(margin, index, limit, sign)
