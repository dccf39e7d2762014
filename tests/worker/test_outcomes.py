import json
import math
from decimal import Decimal

import numpy as np
import pytest

from nmworker.outcomes import from_exception, from_value


@pytest.mark.parametrize(
    "value", [2, 2.0, np.float32(2), np.array(2.0), np.array([[2]]), Decimal(2), {"f": np.int8(2)}]
)
def test_numbers_of_any_type(value):
    outcome = from_value(value, 1.5)
    assert (outcome.status, outcome.f, type(outcome.f), outcome.seconds) == ("ok", 2, float, 1.5)


@pytest.mark.parametrize(("value", "f"), [(-math.inf, -math.inf), (10**400, math.inf)])
def test_infinities_are_values(value, f):
    assert (from_value(value).status, from_value(value).f) == ("ok", f)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (math.nan, "the value is NaN"),
        (np.ma.masked, "the value is NaN"),
        (None, "returned None"),
        ("1.5", "returned '1.5'"),
        (np.complex128(1 + 2j), "not one real number"),
        (np.ones(3), "not one real number"),
        ((1.0, 2.0), "not one real number"),
        ({"loss": 1}, "no 'f' among ['loss']"),
        ({"f": 1, "constraints": [0, math.nan]}, "constraint 2 is NaN"),
        ({"f": 1, "constraints": [np.False_]}, "constraint 1 is False; return a number"),
        ({"f": 1, "constraints": iter(int, 1)}, "more than 10,000"),
    ],
)
def test_what_is_no_value_fails(value, message):
    outcome = from_value(value)
    assert (outcome.status, outcome.f) == ("failed", None)
    assert message in outcome.error


@pytest.mark.parametrize("given", [-1, [-1], np.array([[-1.0]]), {"stress": -1}])
def test_forms_of_constraints(given):
    assert from_value({"f": 0, "constraints": given}).constraints == (-1.0,)


def test_outputs_become_bounded_strict_json():
    loop = []
    loop.append(loop)
    large = {"big": np.zeros(10**6), "loop": loop, "long": "é" * 60_000, "wide": 10**5000}
    outputs = {"a": np.array([1, np.inf]), "b\0": {1: "x\0\ud800"}, "c": 1j, **large, "d": True}
    kept = from_value({"f": 0, **outputs}).outputs
    assert json.loads(json.dumps(kept, allow_nan=False, ensure_ascii=False).encode()) == {
        "a": [1, None],
        "b\ufffd": {"1": "x\ufffd\ufffd"},
        "c": "1j",
        **dict.fromkeys(large, "(too large to keep)"),
        "d": True,
    }
    many = from_value({"f": 0} | dict.fromkeys(map(str, range(10**5)), 1.0)).outputs
    assert 60_000 < len(json.dumps(many)) <= 64_000


def test_errors_are_bounded_and_clean():
    error = from_exception(ValueError("\x1b[31mbad\0\udc80" + "x" * 10**6)).error
    assert error.startswith("ValueError: bad\ufffd\ufffdxx")
    assert len(error) < 4_000
