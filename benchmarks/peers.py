"""Other optimizers, each driven through a meter that counts rounds of simultaneous evaluations."""

import math
import multiprocessing
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize

from benchmarks.problems import Problem

HUGE = 1e300
"""Stands in for infinity, which several peers cannot take."""


class Over(Exception):
    """The target is met, or the rounds are spent."""


class Meter:
    """Evaluates points `workers` to a round, and raises Over to end the peer."""

    def __init__(self, problem: Problem, workers: int, limit: int) -> None:
        self.function, self.target = problem.function, problem.target()
        self.workers, self.limit = workers, limit
        self.rounds, self.solved = 0, False

    def __call__(self, points: Sequence[np.ndarray]) -> list[float]:
        values = []
        for first in range(0, len(points), self.workers):
            values += [min(self.function(x), HUGE) for x in points[first : first + self.workers]]
            self.charge(1, min(values))
        return values

    def charge(self, rounds: int, best: float) -> None:
        self.rounds += rounds
        self.solved = best <= self.target and self.rounds <= self.limit
        if self.solved or self.rounds >= self.limit:
            raise Over


def rounds_needed(peer: Callable[..., None], problem: Problem, workers: int, limit: int) -> float:
    """Infinity if the peer does not reach the problem's target within `limit` rounds."""
    meter = Meter(problem, workers, limit)
    with suppress(Over):
        peer(meter, problem.start.copy())
    return meter.rounds if meter.solved else math.inf


def first_radius(start: np.ndarray) -> float:
    return 0.1 * max(np.abs(start).max(), 1)


def scipy_nelder_mead(meter: Meter, start: np.ndarray) -> None:
    options = {"xatol": 0, "fatol": 0, "maxfev": meter.limit}
    minimize(lambda x: meter([x])[0], start, method="Nelder-Mead", options=options)


def bobyqa(meter: Meter, start: np.ndarray) -> None:
    import nlopt

    solver = nlopt.opt(nlopt.LN_BOBYQA, len(start))
    solver.set_min_objective(lambda x, _: meter([x])[0])
    solver.set_initial_step(first_radius(start))
    with suppress(nlopt.RoundoffLimited, nlopt.runtime_error):
        solver.optimize(start)


def cma_es(meter: Meter, start: np.ndarray) -> None:
    import cma

    options = {"popsize": meter.workers, "seed": 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(start, first_radius(start), options)
    while True:
        points = strategy.ask()
        strategy.tell(points, meter(points))


def lbfgs(meter: Meter, start: np.ndarray, step: float, central: bool) -> None:
    """L-BFGS-B, with a value and its differences evaluated together."""

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        steps = step * np.maximum(np.abs(x), 1 if step < 1e-6 else 0.01)
        behind = x - np.diag(steps) if central else []
        f, *others = meter([x, *(x + np.diag(steps)), *behind])
        if central:
            return f, np.subtract(others[: len(x)], others[len(x) :]) / (2 * steps)
        return f, np.subtract(others, f) / steps

    minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 0})


def parallel_nelder_mead(meter: Meter, start: np.ndarray) -> None:
    """optimagic's form of Lee and Wiswall (2007). A round of tasks lasts as long as its longest."""
    from optimagic.optimizers.neldermead import neldermead_parallel

    values = []

    def objective(x: np.ndarray) -> float:
        values.append(min(meter.function(np.ravel(x)), HUGE))
        return values[-1]

    def run_tasks(func: Callable[[Any], Any], arguments: list[Any]) -> list[Any]:
        results = []
        for first in range(0, len(arguments), meter.workers):
            longest = 0
            for argument in arguments[first : first + meter.workers]:
                before = len(values)
                results.append(func(argument))
                longest = max(longest, len(values) - before)
            meter.charge(longest, min(values))
        return results

    neldermead_parallel(  # type: ignore[no-untyped-call]
        objective,
        start,
        n_cores=meter.workers,
        batch_evaluator=lambda func, arguments, **_: run_tasks(func, list(arguments)),
        stopping_maxiter=10**6,
        convergence_ftol_abs=0,
        convergence_xtol_abs=0,
    )


def nomad(meter: Meter, start: np.ndarray) -> None:
    """NOMAD in block mode. It runs in a child, since no exception from a callback can end it."""
    import PyNomad

    context = multiprocessing.get_context("fork")
    result = context.Array("i", 2)

    def evaluate(block: Any) -> list[bool]:
        points = [block.get_x(index) for index in range(block.size())]
        try:
            values = meter([np.array([p.get_coord(i) for i in range(p.size())]) for p in points])
        except Over:
            result[:] = meter.rounds, meter.solved
            os._exit(0)
        for point, value in zip(points, values, strict=True):
            point.setBBO(repr(value).encode())
        return [value < HUGE for value in values]

    settings = [
        f"DIMENSION {len(start)}",
        f"BB_MAX_BLOCK_SIZE {meter.workers}",
        "BB_OUTPUT_TYPE OBJ",
        "DISPLAY_DEGREE 0",
        # Its searches otherwise send one point a round; this sends search and poll points together.
        "MEGA_SEARCH_POLL yes",
        "NM_SEARCH no",
        "QUAD_MODEL_MAX_EVAL 200",  # at the default, one problem can take half a minute
    ]
    arguments: Any = evaluate, start.tolist(), [], [], settings
    child = context.Process(target=PyNomad.optimize, args=arguments)
    child.start()
    child.join()
    if child.exitcode:
        raise RuntimeError(f"NOMAD ended with the code {child.exitcode}")
    meter.rounds, meter.solved = result[0], bool(result[1])
