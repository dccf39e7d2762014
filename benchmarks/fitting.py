"""Drives `least-squares` and its peers on a fit, and counts rounds of simultaneous runs."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from benchmarks.calibrations import Calibration, printed
from benchmarks.problems import noise
from nmservice.scoring.scorer import with_residuals
from nmservice.search.search import Search
from nmservice.spec.job import JobSpec

Residuals = Callable[[Any], np.ndarray]
HUGE = 1e100
"""Stands in for each residual of a failed run, which the peers cannot take."""
NEAR = 0.1
"""A calibration is at its minimum within this much chi-square: a third of a standard error."""
FLAVOURS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "smooth": lambda r, x: r,
    "rounded": lambda r, x: printed(r, 5),
    "noisy": lambda r, x: r * (1 + 1e-3 * np.resize([noise(x + k) for k in range(7)], len(r))),
}
"""As computed, printed with five digits, and with noise of 0.1%."""


class Case(NamedTuple):
    name: str
    residuals: Residuals
    """As a solver sees them."""
    start: np.ndarray
    solved: Callable[[np.ndarray], bool]
    """Whether a point is at the minimum."""


def squares(residuals: Residuals, x: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(np.sum(np.square(residuals(x))))


def more_wild(flavour: str = "smooth") -> list[Case]:
    """The 53 problems of Moré and Wild (2009), solved at 1e-5 of the first gap in exact values."""
    import optimagic

    def case(name: str, exact: Residuals, start: np.ndarray, minimum: float) -> Case:
        target = minimum + 1e-5 * (squares(exact, start) - minimum)
        return Case(
            name,
            lambda x: FLAVOURS[flavour](np.asarray(exact(x), float), x),
            start,
            lambda x: squares(exact, x) <= target,
        )

    shipped = optimagic.get_benchmark_problems("more_wild")  # type: ignore[no-untyped-call]
    cases = [
        case(
            name,
            p["noise_free_fun"],
            np.array(p["inputs"]["params"], float),
            p["solution"]["value"],
        )
        for name, p in shipped.items()
    ]
    return [each for each in cases if len(each.start) <= 12]


def calibration(one: Calibration) -> Case:
    target = one.best()[1] + NEAR
    return Case(one.name, one.residuals, one.start, lambda x: squares(one.exact, x) <= target)


class Over(Exception):
    """The minimum is reached, or the rounds are spent."""


class Meter:
    """Runs points `workers` to a round, and raises Over to end the solver."""

    def __init__(self, case: Case, workers: int, limit: int, to_the_end: bool = False) -> None:
        self.case, self.workers, self.limit, self.to_the_end = case, workers, limit, to_the_end
        self.rounds, self.reached = 0, math.inf
        self.checking = 0
        """So many of the rounds went to our check of the minimum."""

    def __call__(self, points: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        rows = []
        for first in range(0, len(points), self.workers):
            self.rounds += 1
            rows += [self._run(x) for x in points[first : first + self.workers]]
            if self.rounds >= self.limit or (self.reached < math.inf and not self.to_the_end):
                raise Over
        return np.array(rows)

    def _run(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            row = self.case.residuals(x)
            if self.reached == math.inf and self.case.solved(x):
                self.reached = self.rounds
            return row if row @ row < HUGE else np.full(len(row), HUGE)


Solver = Callable[[Meter, np.ndarray], Any]


def rounds_needed(solver: Solver, case: Case, workers: int, limit: int) -> float:
    """Infinity if the solver does not reach the minimum within `limit` rounds."""
    meter = Meter(case, workers, limit)
    with suppress(Over, np.linalg.LinAlgError):
        solver(meter, case.start.copy())
    return meter.reached


def job(start: Sequence[float] | np.ndarray, batch: int = 8, **more: Any) -> JobSpec:
    spec = {
        "objective": {"type": "external", "returns": "residuals"},
        "method": {"name": "least-squares", "batch": batch},
    }
    variables = {} if "variables" in more else {"x0": [float(each) for each in start]}
    return JobSpec.model_validate(spec | variables | more)


def drive(search: Search, meter: Meter) -> Search:
    """Run a search to its end, with as many of its points a round as there are workers."""
    while search.stop is None:
        search.advance()
        keys = list(islice(dict.fromkeys(search.needed()), meter.workers))
        meter.checking += search.phase == "checking" and not search.leader.stop
        for key, row in zip(keys, meter([key.x for key in keys]), strict=True):
            f = None if row[0] == HUGE else search.problem.loss.total(row)
            search.known[key] = with_residuals(search.problem.value(f), row.tobytes())
    return search


def ours(meter: Meter, start: np.ndarray, **more: Any) -> Search:
    return drive(job(start, meter.workers, **more).search(), meter)


def scipy_trf(meter: Meter, start: np.ndarray, step: float) -> None:
    """SciPy's `least_squares`, with forward differences of this relative step side by side.

    A trial point goes out with as many of its differences as its round has room for.
    """
    size, last = np.where(start != 0, np.abs(start), 1), {}

    def residuals(x: np.ndarray) -> np.ndarray:
        steps = step * np.maximum(np.abs(x), 0.01 * size)
        ahead = x + np.diag(steps)
        rows = meter([x, *ahead[: meter.workers - 1]])
        last.update(rows=rows, rest=ahead[meter.workers - 1 :], steps=steps)
        return np.asarray(rows[0])

    def jacobian(_: np.ndarray) -> np.ndarray:
        rows = np.array([*last["rows"], *meter(last["rest"])])
        return np.asarray((rows[1:] - rows[0]).T / last["steps"])

    with np.errstate(all="ignore"):
        least_squares(residuals, start, jacobian, x_scale="jac", ftol=1e-15, xtol=1e-15, gtol=1e-15)


def dfo_ls(meter: Meter, start: np.ndarray) -> None:
    """It is serial. Its variables are scaled by the start, without which it does far worse."""
    import dfols

    size = np.where(start != 0, np.abs(start), 1)
    options = {"maxfun": meter.limit + 1, "rhoend": 1e-12, "do_logging": False}
    with np.errstate(all="ignore"):
        dfols.solve(lambda z: meter([z * size])[0], start / size, **options)


def tranquilo(meter: Meter, start: np.ndarray) -> None:
    """Gabler, Gsell, Mensinger and Petrosyan's (2024) method, with a batch for each round.

    Its variables are scaled by the start, and its own stop rules are off.
    """
    from tranquilo.tranquilo import _tranquilo

    size = np.where(start != 0, np.abs(start), 1)
    with np.errstate(all="ignore"):
        _tranquilo(
            functype="least_squares",
            batch_fun=lambda points, *_: list(meter([z * size for z in points])),
            x=start / size,
            n_cores=meter.workers,
            disable_convergence=True,
        )
