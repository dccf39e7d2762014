"""Problems with equalities from Hock and Schittkowski (1981), under their numbers there."""

import math
from collections.abc import Sequence
from typing import NamedTuple

ROOT2 = math.sqrt(2)


class Constrained(NamedTuple):
    """The formulas are expressions in x1, x2, ..., as a job takes them."""

    objective: str
    equalities: Sequence[str]
    """Each is zero."""
    start: Sequence[float]
    minimum: float
    inequalities: Sequence[str] = ()
    """Each is at least zero."""
    bounds: Sequence[tuple[float | None, float | None]] | None = None


_SPHERE = ["x1^2 + x2^2 + x3^2 + x4^2 + x5^2 - 10", "x2*x3 - 5*x4*x5", "x1^3 + x2^3 + 1"]
_BOX = [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3
_POWERS = "(x1 - x2)^2 + (x3 - 1)^2 + (x4 - 1)^4 + (x5 - 1)^6"
_ANGLE = math.asin(math.sqrt(1 / 4.2))

PROBLEMS = {
    6: Constrained("(1 - x1)^2", ["10*(x2 - x1^2)"], [-1.2, 1], 0),
    7: Constrained("log(1 + x1^2) - x2", ["(1 + x1^2)^2 + x2^2 - 4"], [2, 2], -math.sqrt(3)),
    8: Constrained("-1", ["x1^2 + x2^2 - 25", "x1*x2 - 9"], [2, 1], -1),
    9: Constrained("sin(pi*x1/12) * cos(pi*x2/16)", ["4*x1 - 3*x2"], [0, 0], -0.5),
    14: Constrained(
        "(x1 - 2)^2 + (x2 - 1)^2",
        ["x1 - 2*x2 + 1"],
        [2, 2],
        9 - 2.875 * math.sqrt(7),
        ["1 - x1^2/4 - x2^2"],
    ),
    26: Constrained("(x1 - x2)^2 + (x2 - x3)^4", ["(1 + x2^2)*x1 + x3^4 - 3"], [-2.6, 2, 2], 0),
    27: Constrained("0.01*(x1 - 1)^2 + (x2 - x1^2)^2", ["x1 + x3^2 + 1"], [2, 2, 2], 0.04),
    28: Constrained("(x1 + x2)^2 + (x2 + x3)^2", ["x1 + 2*x2 + 3*x3 - 1"], [-4, 1, 1], 0),
    32: Constrained(
        "(x1 + 3*x2 + x3)^2 + 4*(x1 - x2)^2",
        ["1 - x1 - x2 - x3"],
        [0.1, 0.7, 0.2],
        1,
        ["6*x2 + 4*x3 - x1^3 - 3"],
        [(0, None)] * 3,
    ),
    39: Constrained("-x1", ["x2 - x1^3 - x3^2", "x1^2 - x2 - x4^2"], [2, 2, 2, 2], -1),
    40: Constrained(
        "-x1*x2*x3*x4", ["x1^3 + x2^2 - 1", "x1^2*x4 - x3", "x4^2 - x2"], [0.8] * 4, -0.25
    ),
    42: Constrained(
        "(x1 - 1)^2 + (x2 - 2)^2 + (x3 - 3)^2 + (x4 - 4)^2",
        ["x1 - 2", "x3^2 + x4^2 - 2"],
        [1, 1, 1, 1],
        28 - 10 * ROOT2,
    ),
    46: Constrained(
        _POWERS,
        ["x1^2*x4 + sin(x4 - x5) - 1", "x2 + x3^4*x4^2 - 2"],
        [ROOT2 / 2, 1.75, 0.5, 2, 2],
        0,
    ),
    48: Constrained(
        "(x1 - 1)^2 + (x2 - x3)^2 + (x4 - x5)^2",
        ["x1 + x2 + x3 + x4 + x5 - 5", "x3 - 2*(x4 + x5) + 3"],
        [3, 5, -3, 2, -2],
        0,
    ),
    56: Constrained(
        "-x1*x2*x3",
        [
            *(f"x{i} - 4.2*sin(x{i + 3})^2" for i in (1, 2, 3)),
            "x1 + 2*x2 + 2*x3 - 7.2*sin(x7)^2",
        ],
        [1, 1, 1, _ANGLE, _ANGLE, _ANGLE, math.asin(math.sqrt(5 / 7.2))],
        -3.456,
    ),
    60: Constrained(
        "(x1 - 1)^2 + (x1 - x2)^2 + (x2 - x3)^4",
        ["x1*(1 + x2^2) + x3^4 - 4 - 3*sqrt(2)"],
        [2, 2, 2],
        0.03256820025,
        bounds=[(-10, 10)] * 3,
    ),
    61: Constrained(
        "4*x1^2 + 2*x2^2 + 2*x3^2 - 33*x1 + 16*x2 - 24*x3",
        ["3*x1 - 2*x2^2 - 7", "4*x1 - x3^2 - 11"],
        [0, 0, 0],
        -143.6461422,
    ),
    63: Constrained(
        "1000 - x1^2 - 2*x2^2 - x3^2 - x1*x2 - x1*x3",
        ["8*x1 + 14*x2 + 7*x3 - 56", "x1^2 + x2^2 + x3^2 - 25"],
        [2, 2, 2],
        961.7151721,
        bounds=[(0, None)] * 3,
    ),
    71: Constrained(
        "x1*x4*(x1 + x2 + x3) + x3",
        ["x1^2 + x2^2 + x3^2 + x4^2 - 40"],
        [1, 5, 5, 1],
        17.0140173,
        ["x1*x2*x3*x4 - 25"],
        [(1, 5)] * 4,
    ),
    74: Constrained(
        "3*x1 + 1e-6*x1^3 + 2*x2 + 2e-6/3*x2^3",
        [
            "1000*sin(-x3 - 0.25) + 1000*sin(-x4 - 0.25) + 894.8 - x1",
            "1000*sin(x3 - 0.25) + 1000*sin(x3 - x4 - 0.25) + 894.8 - x2",
            "1000*sin(x4 - 0.25) + 1000*sin(x4 - x3 - 0.25) + 1294.8",
        ],
        [0, 0, 0, 0],
        5126.4981,
        ["x4 - x3 + 0.55", "x3 - x4 + 0.55"],
        [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2,
    ),
    77: Constrained(
        f"(x1 - 1)^2 + {_POWERS}",
        ["x1^2*x4 + sin(x4 - x5) - 2*sqrt(2)", "x2 + x3^4*x4^2 - 8 - sqrt(2)"],
        [2] * 5,
        0.24150513,
    ),
    78: Constrained("x1*x2*x3*x4*x5", _SPHERE, [-2, 1.5, 2, -1, -1], -2.91970041),
    79: Constrained(
        "(x1 - 1)^2 + (x1 - x2)^2 + (x2 - x3)^2 + (x3 - x4)^4 + (x4 - x5)^4",
        ["x1 + x2^2 + x3^3 - 2 - 3*sqrt(2)", "x2 - x3^2 + x4 + 2 - 2*sqrt(2)", "x1*x5 - 2"],
        [2] * 5,
        0.0787768209,
    ),
    80: Constrained("exp(x1*x2*x3*x4*x5)", _SPHERE, [-2, 2, 2, -1, -1], 0.0539498478, bounds=_BOX),
    81: Constrained(
        "exp(x1*x2*x3*x4*x5) - (x1^3 + x2^3 + 1)^2/2",
        _SPHERE,
        [-2, 2, 2, -1, -1],
        0.0539498478,
        bounds=_BOX,
    ),
}
