"""Drives a search to its end. Every front comes through here.

The search, and so the user's callback, always runs in the calling thread, and asks a source for one
value at a time. Workers and checkpoints only change the source, so they cannot change the result.
"""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

from nmservice.local.call import Caller, Function
from nmservice.local.manner import Manner
from nmservice.methods.base import FAILED, Stop, Value
from nmservice.search.problem import Key, Problem, point
from nmservice.search.track import Iteration
from nmservice.spec.job import JobSpec
from nmworker.task import Outcome

HALTED = Stop("callback", False, "The callback stopped the search.")


class Source(Protocol):
    @property
    def runs(self) -> int:
        """How often the function has run to its end."""

    def value(self, key: Key, deadline: float) -> Value | None:
        """The point's value, or None if that is not known by the deadline."""

    def outcome(self, key: Key) -> Outcome:
        """The error and the outputs of a point that has a value."""

    def exception(self, key: Key) -> Exception | None:
        """What the function raised there, if it is at hand."""


class Direct:
    """The source for one worker and no checkpoint: the function itself."""

    def __init__(self, function: Function, problem: Problem) -> None:
        self._caller, self._problem = Caller(function), problem
        self._known: dict[Key, Value] = {}
        self._outcomes: dict[Key, Outcome] = {}

    @property
    def runs(self) -> int:
        return len(self._known)

    def value(self, key: Key, deadline: float) -> Value | None:
        value = self._known.get(key)
        if value is None and time.monotonic() < deadline:
            result = self._caller.call(key)
            if isinstance(result, float):
                value = self._problem.value(result)
            else:
                value = self._problem.value(result.f, result.constraints)
                self._outcomes[key] = result
            self._known[key] = value
        return value

    def outcome(self, key: Key) -> Outcome:
        return self._outcomes.get(key, Outcome("ok"))

    def exception(self, key: Key) -> Exception | None:
        return self._caller.raised.get(key)


class Run:
    """One search. `watch` sees each iteration, and returns true to stop."""

    def __init__(self, spec: JobSpec, watch: Callable[[Iteration], bool] | None = None) -> None:
        def relay(iteration: Iteration) -> Stop | None:
            if watch and watch(iteration):
                self._halted = True
                self.search.end(HALTED)
            return HALTED if self._halted else None

        self.spec, self.search = spec, spec.search(relay if watch else None)
        self.values: dict[Key, Value] = {}
        """The value of each point that the method asked for and that was run."""
        self.failures: dict[Key, str] = {}
        self.outputs: dict[str, Any] = {}
        self.runs, self._halted = 0, False

    def finish(self, function: Function, manner: Manner) -> Stop:
        """Search to the end, and say why it came."""
        seconds = self.spec.stop.max_seconds or math.inf
        deadline = time.monotonic() + seconds
        search, values = self.search, self.values

        def value_of(key: Key) -> Value | None:
            value = source.value(key, deadline)
            if value is not None:
                values[key] = value
            if value == FAILED:
                self.failures[key] = source.outcome(key).error or ""
                if manner.on_error == "raise":
                    self._raise(source, key)
            return value

        with self._source(function, manner) as source:
            while search.behind:
                search.advance(value_of)
            search.end(Stop("max_seconds", False, f"The {seconds:g} s are up."))
            self.runs = source.runs
            if search.best:
                self.outputs = source.outcome(search.best.key).outputs
            return self._stop(source)

    def _source(self, function: Function, manner: Manner) -> AbstractContextManager[Source]:
        options = self.spec.evaluation
        if manner.slots == 1 and not (manner.checkpoint or options.timeout or options.retries):
            return nullcontext(Direct(function, self.search.problem))
        from nmservice.local.coordinated import coordinated  # the store is slow to import

        return coordinated(self.spec, self.search, function, manner)

    def _stop(self, source: Source) -> Stop:
        stop = HALTED if self._halted else self.search.stop
        assert stop
        if stop.reason != "error" or not self.failures:
            return stop
        # A function that has never worked has a bug, which the user must not overlook.
        key, error = next(iter(self.failures.items()))
        if self.search.best is None:
            self._raise(source, key)
        return stop._replace(message=f"{stop.message} Cause: {error.splitlines()[0]}")

    def _raise(self, source: Source, key: Key) -> None:
        if source.outcome(key).went_wrong:
            error = source.exception(key) or RuntimeError(self.failures[key])
            error.add_note(f"The objective was called with x = {point(key).tolist()}.")
            raise error
