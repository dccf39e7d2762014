"""Smooth textbook problems of 3 to 7 variables, on which lookahead was never tuned."""

import numpy as np

from benchmarks.problems import Problem


def hartmann(x: np.ndarray) -> float:
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    return -np.exp(-(widths * (x - np.divide(centres, 1e4)) ** 2).sum(axis=1)) @ [1, 1.2, 3, 3.2]


def wood(x: np.ndarray) -> float:
    a, b, c, d = x
    valleys = 100 * (b - a * a) ** 2 + (1 - a) ** 2 + 90 * (d - c * c) ** 2 + (1 - c) ** 2
    return valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10


def styblinski_tang(x: np.ndarray) -> float:
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


def zakharov(x: np.ndarray) -> float:
    weighted = x @ np.arange(1, len(x) + 1) / 2
    return x @ x + weighted**2 + weighted**4


def biggs(x: np.ndarray) -> float:
    t = np.arange(1, 14) / 10
    data = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    model = x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1]) + x[5] * np.exp(-t * x[4])
    return np.sum((model - data) ** 2)


def dixon_price(x: np.ndarray) -> float:
    return (x[0] - 1) ** 2 + np.arange(2, len(x) + 1) @ (2 * x[1:] ** 2 - x[:-1]) ** 2


CLASSICS = [
    Problem(function.__name__, function, np.array(start, float), minimum)
    for function, start, minimum in [
        (hartmann, [0.5] * 3, -3.86278),
        (wood, [-3, -1, -3, -1], 0),
        (styblinski_tang, [-1, -2, -0.5, -4, -1.5], -195.83083),
        (zakharov, [1, -2, 3, -1, 2], 0),
        (biggs, [1, 2, 1, 1, 1, 1], 0),
        (dixon_price, [2] * 7, 0),
    ]
]
