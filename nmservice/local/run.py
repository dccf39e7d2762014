"""Drives a search to its end. Every front comes through here.

The search, and so the user's callback, always runs in the calling thread, and asks a source for one
value at a time. Workers and checkpoints only change the source, so they cannot change the result.
"""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from typing import Any, Protocol

from nmservice.local.call import Function
from nmservice.local.direct import Direct
from nmservice.local.options import RunOptions
from nmservice.methods.base import FAILED, Stop, Value
from nmservice.search.asked import Asked, Late
from nmservice.search.findings import Remarks
from nmservice.search.problem import Key, point
from nmservice.search.search import Search
from nmservice.search.track import Iteration
from nmservice.spec.job import JobSpec
from nmworker.task import Outcome

HALTED = Stop("callback", False, "The callback stopped the search.")


class Source(Protocol):
    search: Search
    """The caller's, where a checkpoint and reused runs have put it."""
    note: str
    """What was reused from a checkpoint, or why nothing was."""

    @property
    def runs(self) -> int:
        """How often the function has run to its end."""

    @property
    def reused(self) -> int: ...

    @property
    def points(self) -> int | None:
        """How many residuals a fit has."""

    def value(self, key: Key, deadline: float) -> Value | None:
        """The point's value, or None if that is not known by the deadline."""

    def late(self, asked: Asked, deadline: float) -> Late | None:
        """The points of a batch to go on without, or None if the deadline comes first."""

    def outcome(self, key: Key) -> Outcome:
        """The run of a point that has a value."""

    def exception(self, key: Key) -> Exception | None:
        """What the function raised there, if it is at hand."""


class LocalSearch:
    """One search. `watch` sees each iteration, and returns true to stop."""

    def __init__(self, spec: JobSpec, watch: Callable[[Iteration], bool] | None = None) -> None:
        def relay(iteration: Iteration) -> Stop | None:
            if watch and watch(iteration):
                self._halted = True
                self.search.end(HALTED)
            return HALTED if self._halted else None

        self._watch = relay if watch else None
        self.spec, self.search = spec, spec.search(self._watch)
        self.values: dict[Key, Value] = {}
        """The value of each point that the method asked for and that was run."""
        self.failures: dict[Key, str] = {}
        self.remarks = Remarks()
        self.outputs: dict[str, Any] = {}
        self.best: Outcome | None = None
        """The best point's run, with its residuals."""
        self.points: int | None = None
        self.runs, self.reused, self.note, self._halted = 0, 0, "", False

    def finish(self, function: Function, options: RunOptions) -> Stop:
        """Search to the end, and say why it came."""
        seconds = self.spec.stop.max_seconds or math.inf
        deadline = time.monotonic() + seconds

        def value_of(key: Key) -> Value | None:
            value = source.value(key, deadline)
            if value is not None and key not in self.values:
                self.values[key] = search.known[key]
                if value == FAILED:
                    self._note_failure(source, key, options.on_error == "raise")
            return value

        def late_of(asked: Asked) -> Late | None:
            return source.late(asked, deadline)

        def overdue() -> bool:
            return time.monotonic() >= deadline

        with self._source(function, options) as source:
            self.search = search = source.search
            while search.behind:
                trail = search.advance(value_of, late_of=late_of, enough=overdue)
                if overdue() and not trail.used:
                    break
            search.end(Stop("max_seconds", False, f"The {seconds:g} s are up."))
            self.runs, self.reused = source.runs, source.reused
            self.points, self.note = source.points, source.note
            if search.best:
                self.best = source.outcome(search.best.key)
                self.outputs = self.best.outputs
            return self._stop(source)

    def _source(self, function: Function, options: RunOptions) -> AbstractContextManager[Source]:
        spec, stored = self.spec, options.checkpoint or options.reuse or self.spec.reuse
        apart = options.slots > 1 or options.own_pool or spec.evaluation.timeout
        if not (stored or apart or spec.evaluation.retries):
            return closing(Direct(function, self.search, spec.method.needs_residuals))
        from nmservice.local.coordinated import coordinated  # the store is slow to import

        return coordinated(spec, self._watch, function, options)

    def _note_failure(self, source: Source, key: Key, fatal: bool) -> None:
        self.failures[key] = source.outcome(key).error or ""
        self.remarks.add(self.failures[key])
        if fatal:
            self._raise(source, key)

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
