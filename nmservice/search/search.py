"""Joins the starts of one job into a search, whose values may come in any order.

Each start has a *driver*, which feeds one copy of the method. The caller asks `Search.needed` for
the runs to make, puts their values in `Search.known`, and calls `Search.advance`, until
`Search.stop` is set. A resumed search *replays*: it goes through the stored values in the same way.
A *portfolio* may make further searches, once the fixed starts have ended.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from nmservice.methods.base import Method, Phase, Stop, Value
from nmservice.methods.options import StopOptions
from nmservice.numerics.arrays import Vector
from nmservice.search.answer import Best
from nmservice.search.checkpoint_format import Checkpoint
from nmservice.search.driver import AdvanceInputs, AdvanceLog, MethodDriver, ValueOf, Watch
from nmservice.search.keys import RunKey
from nmservice.search.limits import Limits
from nmservice.search.pending import KnownValues
from nmservice.search.portfolio import Policy, Portfolio, in_turn, leading
from nmservice.search.problem import Problem
from nmservice.search.resumable import ResumableDriver

ReusedRuns: TypeAlias = Callable[[int], list[tuple[Vector, Value]]]
"""Given a count, a `ReusedRuns` returns at most that many earlier runs. See `Space.earlier`."""

ITERATIONS_AT_ONCE = 500
"""A long replay hands control back after about this many iterations, so that other jobs go on."""
FAILED_DRAWS = 100
"""A start whose first runs all fail is drawn again. All starts share about this many draws."""
SET_BACK = (
    "The method has changed since this job began, so the search went on from its best point. "
    "Every stored run was kept."
)


class Search:
    """A search says which runs it needs, and takes their values in any order.

    `known` answers for resumed, repeated and guessed points alike. Only the method's requests move
    the search, so what else is in `known`, and when it came, cannot change the result.
    """

    def __init__(
        self,
        method: Method[Any],
        problem: Problem,
        stop: StopOptions,
        *,
        starts: int = 1,
        seed: int = 0,
        faithful: bool = False,
        replicates: int = 0,
        watch: Watch | None = None,
        memory: KnownValues | None = None,
        policies: Sequence[Policy] = (),
        asynchronous: bool = False,
    ) -> None:
        """`replicates` is 0 unless the job declares noise. `Limits` explains `faithful`.

        The `policies` follow the fixed `starts`, of which there may then be none. If they are
        `asynchronous`, their rounds go on without the slowest runs.
        """
        self.problem, self.seed, self.noisy = problem, seed, replicates > 0
        self.memory = memory or KnownValues()
        self.known = self.memory.known
        self.behind = True
        """The search is behind if `advance` could go further with no new value."""
        self.moved_start: list[float] | None = None
        """If `begin_at` has moved the first start, `moved_start` is where to, in the user's
        variables."""
        self._watch = watch
        redraws = math.ceil(FAILED_DRAWS / starts) if starts > 1 else 0
        iterations = stop.max_iterations or math.inf
        limits = Limits(math.inf, iterations, stop.target, faithful, replicates, redraws)
        spaces = problem.spaces(max(starts, 1), seed, self.noisy)
        self.fixed: list[ResumableDriver] = []
        """The fixed starts are made at once, and each has its own share of the budget."""
        for index, space in enumerate(spaces[:starts]):
            if stop.max_evaluations is not None:
                # The budget is dealt out like cards, so the first starts get what is left over.
                share = len(range(index, stop.max_evaluations, starts))
                limits = limits._replace(evaluations=share)
            self.fixed.append(ResumableDriver(index, method, problem, space, limits, self.memory))
        self.policies, self.portfolio = policies, None
        if policies:
            whole = limits._replace(evaluations=stop.max_evaluations or math.inf)
            whole = whole._replace(redraws=FAILED_DRAWS)
            self.portfolio = Portfolio(
                policies, self.fixed, method, problem, spaces[0], whole, self.memory, asynchronous
            )

    @property
    def drivers(self) -> list[MethodDriver]:
        """These are the job's starts: the fixed ones, and those that the portfolio lists."""
        return [*self.fixed, *(self.portfolio.listed if self.portfolio else ())]

    @property
    def _driven(self) -> list[ResumableDriver]:
        """The search itself drives the fixed starts, and the portfolio once they have ended."""
        if self.portfolio is None or any(driver.going for driver in self.fixed):
            return self.fixed
        return [*self.fixed, self.portfolio]

    @property
    def catching_up(self) -> bool:
        return any(driver.catching_up for driver in self._driven)

    def begin_at(self, x: Sequence[float], earlier: ReusedRuns) -> None:
        """Move the first start to `x`, and give its method the runs that the job reuses."""
        self.problem.start_at(np.array(x, float))
        self.moved_start = self.problem.to_user(self.problem.origin).tolist()
        first = self._driven[0]
        first.space = replace(
            first.space, start=self.problem.origin, own_start=False, earlier=earlier
        )

    def advance(self, value_of: ValueOf | None = None, **more: Any) -> AdvanceLog:
        """Drive each start as far as the values reach: those of `value_of`, or else of `known`.

        `more` may give the `log`, `late_of` and `enough` of `AdvanceInputs`.
        """
        more.setdefault("log", AdvanceLog())
        inputs = AdvanceInputs(value_of or self.known.get, watch=self._watch, **more)
        driven = self._driven
        running = [driver for driver in driven if driver.going]
        iterations_each = ITERATIONS_AT_ONCE // max(len(running), 1) + 1
        paused = [driver.advance(inputs, iterations_each) for driver in running]
        portfolio_is_due = len(self._driven) > len(driven)
        self.behind = any(paused) or portfolio_is_due
        return inputs.log

    def take_stragglers(self, value_of: ValueOf, log: AdvanceLog) -> None:
        """Count the runs that were asked for and have ended, in a search that will not go on."""
        for driver in self._driven:
            driver.take_stragglers(AdvanceInputs(value_of, log))

    def needed(self) -> Iterator[RunKey]:
        """Return the runs to make now, taken from the drivers in turn. A run may come twice."""
        return in_turn(driver.needed(self.known) for driver in self._driven if driver.stop is None)

    def end(self, stop: Stop) -> None:
        """End every driver that is still going, for a reason from outside such as the time."""
        for driver in *self.fixed, self.portfolio:
            if driver and driver.stop is None:
                driver.end(stop)

    @property
    def leader(self) -> MethodDriver:
        """The leader is the driver whose best point is the job's answer."""
        return self.portfolio.leader if self.portfolio else leading(self.fixed)

    @property
    def best(self) -> Best | None:
        return self.leader.best

    @property
    def stop(self) -> Stop | None:
        """Once all drivers have ended, the search has ended for the reason that its leader did."""
        if any(driver.going for driver in self._driven) or (stop := self.leader.stop) is None:
            return None
        if len(self.fixed) > 1:
            stop = stop._replace(message=f"In the best of {len(self.fixed)} starts: {stop.message}")
        if self.portfolio:
            for policy in self.policies:
                stop = policy.ending(stop, self.portfolio)
        # After fixed starts, a portfolio that is set back repeats only its error bars.
        if any(driver.set_back is not None for driver in self.fixed or self._driven):
            stop = stop._replace(message=f"{stop.message} {SET_BACK}")
        if self.problem.sign < 0 and stop.reason != "error":
            stop = stop._replace(message=stop.message.replace("minimum", "maximum"))
        return stop

    @property
    def progress(self) -> dict[str, int]:
        """The progress has the counts of all starts together."""
        drivers, driven = self.drivers, self._driven
        return {
            "iterations": sum(driver.iterations for driver in drivers),
            "evaluations": sum(driver.evaluations for driver in driven),
            "failed": sum(driver.failed for driver in driven),
            "restarts": sum(driver.state.restarts for driver in drivers if driver.state),
        }

    @property
    def phase(self) -> Phase:
        """The phase is that of the policy at work, or of the driver with the longest way to go."""
        if self.portfolio and self.portfolio.going and self.portfolio.policy:
            return self.portfolio.policy.phase
        going: list[MethodDriver] = [driver for driver in self.fixed if driver.going]
        going = going or [self.leader]
        return min((Phase(driver.report.phase) for driver in going), key=list(Phase).index)

    def checkpoint(self) -> list[Checkpoint]:
        return [driver.checkpoint() for driver in self._driven]

    def restore(self, checkpoint: list[Checkpoint]) -> None:
        """Go on from what `checkpoint` returned. An empty list leaves every driver at its start."""
        starts = [saved for saved in checkpoint if "portfolio" not in saved]
        for driver, saved in zip(self.fixed, starts, strict=bool(starts)):
            driver.restore(saved)
        if self.portfolio and len(starts) < len(checkpoint):
            self.portfolio.restore(checkpoint[-1])
