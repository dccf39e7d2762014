"""Runs a job through the real coordinator, in simulated time, on problems of either kind."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import fitting
from benchmarks.calibrations import calibrations
from benchmarks.classics import CLASSICS
from benchmarks.problems import Problem, smooth_bbob
from nmservice.coordinator.coordinator import Coordinator
from nmservice.pools.virtual import VirtualPool
from nmservice.spec.job import JobSpec
from nmservice.spec.views import Job
from nmservice.store.store import Store
from nmworker.outcomes import from_value
from nmworker.task import Outcome, Request, Task


class Case(NamedTuple):
    name: str
    function: Callable[..., Any]
    start: np.ndarray
    target: float
    fit: bool = False

    def spec(self, **more: Any) -> dict[str, Any]:
        objective = {"function": "model:f", "returns": "residuals"} if self.fit else "0"
        fields = {"x0": self.start.tolist(), "objective": objective}
        return fields | {"evaluation": {"lookahead": False}} | more


def smooth_problems() -> list[Problem]:
    """`quadratic` was not tuned on these."""
    return [*CLASSICS, *smooth_bbob([3, 5])]


def is_rough(name: str) -> bool:
    """Whether a problem has ripples or kinks at its minimum."""
    return name.startswith(tuple(f"bbob_{number}_" for number in (2, 10, 11, 12, 14)))


def smooth_cases() -> list[Case]:
    return [Case(one.name, one.function, one.start, one.target()) for one in smooth_problems()]


def fit_cases() -> list[Case]:
    """`least-squares` was not tuned on these."""
    return [
        Case(one.name, one.residuals, one.start, one.best()[1] + fitting.NEAR, fit=True)
        for one in calibrations()
    ]


def _evaluate(function: Callable[..., Any], task: Task, request: Request) -> Outcome:
    seed = {} if request.seed is None else {"seed": request.seed}
    fit, equalities = task.objective.get("returns") == "residuals", task.objective.get("equalities")
    with np.errstate(all="ignore"):
        value = function(np.array(request.x), **seed)
    return from_value(value, residuals=fit, equalities=bool(equalities))


def run_in(
    store: Store, spec: dict[str, Any], function: Callable[..., Any], workers: int = 8, **pool: Any
) -> Job:
    """A run lasts one second, unless the options of the `pool` say otherwise."""
    job = store.jobs.add(JobSpec.model_validate(spec).for_pool(workers)).id
    Coordinator(store, VirtualPool(partial(_evaluate, function), workers, **pool)).run_until_idle()
    return store.jobs.get(job)


def run(spec: dict[str, Any], function: Callable[..., Any], workers: int = 8, **pool: Any) -> Job:
    with Store() as store:
        return run_in(store, spec, function, workers, **pool)


def mean(numbers: Iterable[float]) -> float:
    """Geometric."""
    return float(np.exp(np.mean(np.log(list(numbers)))))
