"""One method driven from one start, within its limits."""

import math
import zlib
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nmservice.methods.base import FAILED, Method, Points, Space, State, Step, Stop, Value
from nmservice.methods.versions import Outdated, revive, versions
from nmservice.search.checkpoint import decode, encode
from nmservice.search.problem import Key, Problem, point
from nmservice.search.saved import UNBEGUN, Saved, versions_of

CYCLE_SPAN = 16
"""A search is in a cycle when this many iterations only repeat the span before them."""
DIVERGED = 1e50
"""How many times the start's size a best point may reach along a variable with no bound."""

ValueOf: TypeAlias = Callable[[Key], Value | None]


class Limits(NamedTuple):
    evaluations: float = math.inf
    iterations: float = math.inf
    target: float | None = None
    """In the user's terms."""
    faithful: bool = False
    """See `MethodOptions.faithful`."""


class Best(NamedTuple):
    value: Value
    key: Key


class Iteration(NamedTuple):
    start: int
    number: int
    evaluations: int
    state: State


Watch: TypeAlias = Callable[[Iteration], Stop | None]


@dataclass
class Trail:
    """What a search did in one advance."""

    iterations: list[Iteration] = field(default_factory=list)
    used: list[Key] = field(default_factory=list)


class Track:
    """Feeds a method the values it asks for, in the order it asks, and says when it has ended."""

    def __init__(
        self, index: int, method: Method[Any], problem: Problem, space: Space, limits: Limits
    ) -> None:
        self.index, self.method, self.problem = index, method, problem
        self.space, self.limits = space, limits
        self.state: State | None = None
        """The state after the last whole iteration."""
        self.stop: Stop | None = None
        self.best: Best | None = None
        self.iterations = self.evaluations = self.failed = 0
        self.set_back: int | None = None
        """After how many evaluations an upgrade made it go on from its best point."""
        self._mixed = False
        self._foreign: Saved | None = None  # a checkpoint of other code, until it has caught up
        self._ran = 0  # evaluations that needed a run
        self._dry = 0  # failures since an iteration had a value at any point but the best
        self._target = None if limits.target is None else problem.sign * limits.target
        self._earlier: set[int] = set()  # hashes of the points of the last whole span
        self._recent: set[int] = set()
        self._cycling = False
        self._begin_iteration()

    @property
    def going(self) -> bool:
        return self.stop is None or self._foreign is not None

    def step(self) -> Step[State]:
        """A fresh run of the iteration that is under way."""
        if self.state is None:
            return self.method.start(self.space)
        return self.method.iterate(self.state)

    def _begin_iteration(self) -> None:
        self._step: Step[State] | None = None
        self._batch: list[Key | Value] = []
        self._values: list[Value] = []
        self._asked: list[int] = []
        self._worked = False
        self.counts = self.evaluations, self.failed, self._ran, self.best
        """As they stood when the iteration began."""

    def needed(self, known: Mapping[Key, Value]) -> Iterator[Key]:
        """The points that the method is waiting for, as far as the budget reaches."""
        if self.stop is None and not self._foreign:
            done = len(self._values)
            end = min(len(self._batch), done + self.limits.evaluations - self.evaluations)
            for item in self._batch[done : int(end)]:
                if isinstance(item, bytes) and item not in known:
                    yield item

    def advance(
        self, value_of: ValueOf, known: Container[Key], trail: Trail, most: int, watch: Watch | None
    ) -> bool:
        """Go on while values are at hand. True if it stopped only to hand control back.

        It does so after `most` iterations, or sooner if they are large, as a grid's are.
        """
        if self._foreign:
            reached = self._foreign["reached"]

            def recall(key: Key) -> Value | None:
                paid = key in known and self.evaluations < reached["evaluations"]
                return value_of(key) if paid else None

            if self._drive(recall, trail, most, watch):
                return True
            self._rejoin(reached)
        return self._drive(value_of, trail, most, watch)

    def _drive(self, value_of: ValueOf, trail: Trail, most: int, watch: Watch | None) -> bool:
        iterations, evaluations = self.iterations + most, self.evaluations + 10 * most
        while self.stop is None:
            values = None
            if self._step is None:
                if self.iterations >= iterations or self.evaluations >= evaluations:
                    return True
                self._step = self.step()
            elif self._answer(value_of, trail):
                values = self._values
            else:
                break
            try:
                self._ask(self._step.send(values))  # type: ignore[arg-type]
            except StopIteration as end:
                self._end_iteration(end.value, trail, watch)
        return False

    def _ask(self, points: Points) -> None:
        self._batch, self._values = list(map(self.problem.locate, points)), []
        if not self.limits.faithful:
            self._asked += map(zlib.crc32, map(np.ndarray.tobytes, map(np.asarray, points)))

    def _answer(self, value_of: ValueOf, trail: Trail) -> bool:
        """Count the batch's values in order. True once all are in and the search goes on."""
        while len(self._values) < len(self._batch):
            if self.evaluations >= self.limits.evaluations:
                self.end(self._out_of_evaluations())
                return False
            item = self._batch[len(self._values)]
            value = value_of(item) if isinstance(item, bytes) else item
            if value is None:
                return False
            self._values.append(value)
            self.evaluations += 1
            if isinstance(item, bytes):
                trail.used.append(item)
                self._count_run(item, value)
                if self.stop is not None:
                    return False
        # A first simplex, its reflection and its contraction have all failed.
        if self.failed == self._ran >= len(self.space.start) + 3:
            self.end(Stop("error", False, ""))
        return self.stop is None

    def _count_run(self, key: Key, value: Value) -> None:
        self._ran += 1
        self._worked |= value != FAILED and not (self.best and key == self.best.key)
        if value.violation:
            self.failed += value == FAILED
        elif value.f == -math.inf:
            if not self.limits.faithful:
                self.end(Stop("diverged", False, "The objective is unbounded: it gave infinity."))
        elif self.best is None or value.f < self.best.value.f:
            self.best = Best(value, key)
            if stop := self._on_target():
                self.end(stop)

    def _on_target(self) -> Stop | None:
        if self._target is None or self.best is None or self.best.value.f > self._target:
            return None
        return Stop("target", False, f"The target of {self.limits.target:g} was met.")

    def _end_iteration(self, state: State, trail: Trail, watch: Watch | None) -> None:
        self.state = state
        self.iterations += 1
        self._recent.update(self._asked)
        if self.iterations % CYCLE_SPAN == 0:
            self._cycling = self._recent <= self._earlier
            self._earlier, self._recent = self._recent, set()
        self._dry = 0 if self._worked else self._dry + self.failed - self.counts[1]
        self._begin_iteration()
        iteration = Iteration(self.index, self.iterations, self.evaluations, state)
        trail.iterations.append(iteration)
        if stop := (watch and watch(iteration)) or self._check(state):
            self.end(stop)

    def _check(self, state: State) -> Stop | None:
        if self.limits.faithful:
            return self._limit() or self.method.check(state)
        stop = self._broken() or self._runaway(state) or self.method.check(state)
        return stop or self._cycle() or self._limit()

    def _broken(self) -> Stop | None:
        """A search keeps near its best point, so runs that fail for this long are no accident."""
        if self._dry < 100 + 30 * len(self.space.start) or getattr(self.method, "surveys", False):
            return None
        return Stop("error", False, f"The last {self._dry} evaluations failed.")

    def _limit(self) -> Stop | None:
        if self.evaluations >= self.limits.evaluations:
            return self._out_of_evaluations()
        if self.iterations >= self.limits.iterations:
            message = f"The limit of {self.iterations} iterations was reached."
            return Stop("max_iterations", False, message)
        return None

    def _out_of_evaluations(self) -> Stop:
        message = (
            f"The budget of {self.evaluations} evaluation{'s' * (self.evaluations > 1)} is spent."
        )
        return Stop("max_evaluations", False, message)

    def _cycle(self) -> Stop | None:
        if self._cycling:
            return Stop("exhausted", False, "The method has no new point to try.")
        return None

    def _runaway(self, state: State) -> Stop | None:
        best = state.vertices[0]
        if math.hypot(*best.tolist()) > DIVERGED and self.space.strayed(best, DIVERGED):
            return Stop("diverged", False, "The best point runs off to infinity.")
        return None

    def end(self, stop: Stop) -> None:
        """End the search, and say so if it has nothing to show."""
        if self.best is None and self.failed and self.failed == self._ran:
            stop = Stop("error", False, f"Each of the first {self.failed} evaluations failed.")
        elif self.best is None and self.evaluations and stop.reason != "diverged":
            none = "No feasible point with a finite value was found."
            if stop.converged or stop.reason in ("flat", "max_restarts"):  # those speak of a best
                stop = Stop("exhausted", False, none)
            else:
                stop = stop._replace(message=f"{none} {stop.message}")
        self.stop = stop

    def checkpoint(self) -> Saved:
        """The track as JSON data. `saved` describes the keys."""
        return self._foreign or {
            "versions": versions(self.method),
            "state": encode(self.state),
            **self._tally(*self.counts),
            "dry": self._dry,
            "cycle": {
                "earlier": sorted(self._earlier),
                "recent": sorted(self._recent),
                "found": self._cycling,
            },
            "reached": self._tally(self.evaluations, self.failed, self._ran, self.best),
            "stop": self.stop and self.stop._asdict(),
            "mixed": self._mixed,
            "set_back": self.set_back,
        }

    def _tally(self, evaluations: int, failed: int, ran: int, best: Best | None) -> Saved:
        counts = {"iterations": self.iterations, "evaluations": evaluations, "failed": failed}
        at = best and {"f": best.value.f, "x": point(best.key).tolist()}
        return counts | {"ran": ran, "best": at}

    def restore(self, saved: Saved) -> None:
        """Go on from a checkpoint. Under other code, first catch up as far as the journal goes."""
        saved = {"reached": saved} | saved
        stored = versions_of(saved, current := versions(self.method))
        with suppress(Outdated):
            self.state = decode(saved["state"], self.space, partial(revive, self.method, stored))
        same = stored == current and (self.state or not saved["state"])
        self._mixed, self.set_back = saved.get("mixed", False), saved.get("set_back")
        if saved.get("stop"):
            self._mixed |= not same
            self._take(saved["reached"])
            self.stop = Stop(**saved["stop"])
            return
        if not same:
            self._foreign, self._mixed = saved, self.state is not None
            saved = saved if self.state else UNBEGUN
        cycle = saved["cycle"]
        self._earlier, self._recent = set(cycle["earlier"]), set(cycle["recent"])
        self._cycling, self._dry = cycle["found"], saved["dry"]
        self._take(saved)
        if self.state is None:
            self._start_at_best()
        elif stop := self._on_target() or self._check(self.state):
            self.end(stop)

    def _take(self, tally: Saved) -> None:
        self.iterations, self.evaluations = tally["iterations"], tally["evaluations"]
        self.failed, self._ran, self.best = tally["failed"], tally["ran"], _best(tally)
        self._begin_iteration()

    def _start_at_best(self) -> None:
        if self.best is not None:
            start = self.problem.from_user(point(self.best.key))
            self.space = replace(self.space, start=start, own_start=False)

    def _rejoin(self, reached: Saved) -> None:
        """The journal answers no more. Go on from here if nothing is lost, else from its best."""
        self._foreign, best = None, _best(reached)
        if best is None or (self.stop and self.stop.reason == "callback"):
            return
        as_good = self.best is not None and self.best.value <= best.value
        if as_good and (self._mixed or self.evaluations >= reached["evaluations"]):
            return
        self._take(reached | {"iterations": max(self.iterations, reached["iterations"])})
        self.state, self._mixed, self._cycling, self._dry = None, True, False, 0
        self._earlier, self._recent = set(), set()
        self._start_at_best()
        self.stop = self._on_target() or self._limit()
        if self.stop is None:
            self.set_back = self.evaluations


def _best(tally: Saved) -> Best | None:
    best = tally["best"]
    return Best(Value(0.0, best["f"]), np.array(best["x"], float).tobytes()) if best else None
