"""Test problems: Moré and Wild's, which our constants were tuned on, and bbob, which none were."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

BBOB_UNIMODAL = (1, 2, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14)
BBOB_SMOOTH = (1, 2, 8, 9, 10, 11, 12, 14)
"""Those with a gradient everywhere. 2, 10 and 11 carry bbob's small smooth ripples."""


class Problem(NamedTuple):
    """It can be pickled, so it can be sent to a worker."""

    name: str
    function: Callable[[np.ndarray], float]
    start: np.ndarray
    minimum: float

    def target(self, share: float = 1e-5) -> float:
        """The value that leaves `share` of the gap between the start and the minimum."""
        return self.minimum + share * (self.function(self.start) - self.minimum)


def noise(x: np.ndarray) -> float:
    """Deterministic noise in [-1, 1] (Moré and Wild, 2009, equations 4.3 and 4.4)."""
    size = np.abs(x)
    wave = 0.9 * np.sin(100 * size.sum()) * np.cos(100 * size.max())
    wave += 0.1 * np.cos(np.linalg.norm(x))
    return float(wave * (4 * wave * wave - 3))


FLAVOURS: dict[str, Callable[[float, np.ndarray], float]] = {
    "smooth": lambda value, x: value,
    "rounded": lambda value, x: float(f"{value:.6g}"),
    "noisy": lambda value, x: value * (1 + 1e-3 * noise(x)),
}
"""As computed, as a simulator that prints six digits, and with noise of 0.1%."""


def _squares(residuals: Callable[[np.ndarray], np.ndarray], flavour: str, x: np.ndarray) -> float:
    x = np.asarray(x, float)
    with np.errstate(all="ignore"):
        value = float(np.sum(np.square(residuals(x))))
        return FLAVOURS[flavour](value, x) if np.isfinite(value) else np.inf


def more_wild(flavour: str = "smooth") -> list[Problem]:
    """The 53 problems of Moré and Wild (2009), of 2 to 12 variables, as optimagic ships them."""
    import optimagic

    shipped = optimagic.get_benchmark_problems("more_wild")  # type: ignore[no-untyped-call]
    problems = [
        Problem(
            name,
            partial(_squares, problem["noise_free_fun"], flavour),
            np.asarray(problem["inputs"]["params"], float),
            float(problem["solution"]["value"]),
        )
        for name, problem in shipped.items()
    ]
    # optimagic adds one of 100 variables to the published set.
    return [problem for problem in problems if len(problem.start) <= 12]


class _Coco:
    """A bbob function less its minimum. COCO's own object cannot be pickled."""

    def __init__(self, number: int, size: int) -> None:
        import cocoex

        self.arguments = number, size
        self.bare = cocoex.BareProblem("bbob", number, size, 1)

    def __call__(self, x: np.ndarray) -> float:
        value = float(self.bare(np.asarray(x, float)) - self.bare.best_value())
        return value if np.isfinite(value) else np.inf

    def __reduce__(self) -> tuple[Any, ...]:
        return _Coco, self.arguments


def bbob(
    numbers: Iterable[int] = BBOB_UNIMODAL, sizes: Iterable[int] = (2, 3, 5, 10)
) -> list[Problem]:
    """COCO's bbob functions (Hansen and others, 2009): instance 1, from a seeded random start.

    The default leaves out those with many minima, which no local method is meant for.
    """
    return [
        Problem(
            f"bbob_{number}_{size}",
            _Coco(number, size),
            np.random.default_rng([number, size]).uniform(-4, 4, size),
            0.0,
        )
        for size in sizes
        for number in numbers
    ]


def smooth_bbob(sizes: Iterable[int] = range(3, 8)) -> list[Problem]:
    """The smooth bbob functions, by default of 3 to 7 variables."""
    return bbob(BBOB_SMOOTH, sizes)
