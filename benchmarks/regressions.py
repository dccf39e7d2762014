"""Badly scaled textbook regressions: sums of exponentials, rational curves and growth curves.

The curves, their parameters and their starts are after NIST's reference data sets for nonlinear
regression, whose names they keep. The data are simulated, with about the scatter of NIST's.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import exp, geomspace, linspace
from scipy.optimize import least_squares

Curve = Callable[..., Any]


def exponentials(x: Any, *b: float) -> Any:
    return sum(size * exp(-rate * x) for size, rate in zip(b[::2], b[1::2], strict=True))


def rational(x: Any, *b: float) -> Any:
    half = len(b) // 2
    return np.polyval(b[half::-1], x) / np.polyval([*b[:half:-1], 1], x)


def saturation(x: Any, a: float, b: float) -> Any:
    return a * (1 - exp(-b * x))


def peaks(x: Any, a: float, b: float, *rest: float) -> Any:
    bells = zip(rest[::3], rest[1::3], rest[2::3], strict=True)
    return a * exp(-b * x) + sum(size * exp(-(((x - at) / wide) ** 2)) for size, at, wide in bells)


TABLE: dict[str, tuple[Curve, np.ndarray, float, list[float], list[float]]] = {
    "Misra1a": (saturation, linspace(77, 760, 14), 0.1, [238.9, 5.5e-4], [500, 1e-4]),
    "Misra1b": (
        lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2.0),
        *(linspace(77, 760, 14), 0.08, [338, 3.9e-4], [500, 1e-4]),
    ),
    "BoxBOD": (saturation, np.array([1.0, 2, 3, 5, 7, 10]), 10, [213.8, 0.547], [1, 1]),
    "Chwirut": (
        lambda x, a, b, c: exp(-a * x) / (b + c * x),
        *(linspace(0.5, 6, 54), 3.2, [0.167, 5.17e-3, 1.21e-2], [0.1, 0.01, 0.02]),
    ),
    "DanWood": (lambda x, a, b: a * x**b, linspace(1.3, 1.68, 6), 0.03, [0.769, 3.86], [1, 5]),
    "Lanczos": (
        *(exponentials, linspace(0, 1.15, 24), 3e-5),
        *([0.0951, 1, 0.8607, 3, 1.5576, 5], [1.2, 0.3, 5.6, 5.5, 6.5, 7.6]),
    ),
    "Gauss": (
        *(peaks, linspace(1, 250, 250), 2.3),
        [98.9, 0.0109, 100.7, 111.6, 23.3, 73.7, 147.8, 19.7],
        [94.9, 0.009, 90.1, 113, 20, 73.8, 140, 20],
    ),
    "Kirby2": (
        *(rational, linspace(10, 370, 151), 0.16),
        *([1.67, -0.139, 2.6e-3, -1.72e-3, 2.17e-5], [2, -0.1, 3e-3, -1e-3, 1e-5]),
    ),
    "Hahn1": (
        *(rational, geomspace(14, 850, 236), 0.08),
        [1.078, -0.1227, 4.086e-3, -1.426e-6, -5.761e-3, 2.405e-4, -1.231e-7],
        [10, -1, 0.05, -1e-5, -0.05, 1e-3, -1e-6],
    ),
    "Thurber": (
        *(rational, linspace(-3, 2.2, 37), 13.7),
        [1288, 1491, 583.2, 75.42, 0.9663, 0.398, 0.0497],
        [1000, 1000, 400, 40, 0.7, 0.3, 0.03],
    ),
    "MGH09": (
        lambda x, a, b, c, d: a * (x**2 + b * x) / (x**2 + c * x + d),
        *(geomspace(0.0625, 4, 11), 0.003, [0.193, 0.191, 0.123, 0.136], [25, 39, 41.5, 39]),
    ),
    "MGH10": (
        lambda x, a, b, c: a * exp(b / (x + c)),
        *(linspace(50, 125, 16), 2.6, [5.61e-3, 6181, 345.2], [2, 4e5, 25000]),
    ),
    "MGH17": (
        lambda x, a, b, c, d, e: a + exponentials(x, b, d, c, e),
        linspace(0, 320, 33),
        *(0.0014, [0.375, 1.936, -1.465, 0.01287, 0.02212], [50, 150, -100, 1, 2]),
    ),
    "Eckerle4": (
        lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
        *(linspace(400, 500, 35), 0.0068, [1.554, 4.089, 451.5], [1, 10, 500]),
    ),
    "Rat42": (
        lambda x, a, b, c: a / (1 + exp(b - c * x)),
        *(linspace(9, 79, 9), 1.16, [72.46, 2.618, 0.0674], [100, 1, 0.1]),
    ),
    "Rat43": (
        lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
        *(linspace(1, 15, 15), 15, [699.6, 5.277, 0.7596, 1.279], [100, 10, 1, 1]),
    ),
    "Bennett5": (
        lambda x, a, b, c: a * (b + x) ** (-1 / c),
        *(linspace(7.4, 12.3, 154), 1e-4, [-2524, 46.74, 0.9322], [-2000, 50, 0.8]),
    ),
}
"""The curve, its x, the data's scatter, the true parameters and a far start."""


class Regression(NamedTuple):
    name: str
    curve: Curve
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    best: np.ndarray
    """The best fit, which SciPy finds from the true parameters with exact slopes."""

    def residuals(self, b: np.ndarray) -> np.ndarray:
        return np.asarray(self.curve(self.x, *b) - self.y)

    def solved(self, b: np.ndarray) -> bool:
        """Whether each parameter has four right digits, in any order of the terms."""
        return np.allclose(np.sort(np.abs(b)), np.sort(np.abs(self.best)), rtol=1e-4, atol=0)


@cache
def regressions(seed: int = 0) -> list[Regression]:
    """Any seed but 0 gives other data, and starts that are off by up to a factor of 4."""
    made = []
    for number, (name, (curve, x, scatter, truth, start)) in enumerate(TABLE.items()):
        random = np.random.default_rng([seed, number])
        y = curve(x, *truth) + scatter * random.standard_normal(len(x))
        first = truth * 4 ** random.uniform(-1, 1, len(truth)) if seed else np.array(start, float)
        one = Regression(name, curve, x, y, first, np.array(truth))
        made.append(one._replace(best=_refined(one)))
    return made


def _refined(one: Regression) -> np.ndarray:
    """Fit the parameters as multiples of `best`, since SciPy's complex step is at least 1.5e-8."""
    tight, ones = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15), np.ones(len(one.best))
    found = least_squares(lambda u: one.residuals(u * one.best), ones, "cs", x_scale="jac", **tight)
    return np.asarray(found.x * one.best)
