"""Runs that ended for a reason that says nothing about their point."""

from collections import Counter

from nmservice.pools.base import Lost
from nmservice.search.problem import Key
from nmworker.task import Cause, Outcome

MOST_LOSSES = 5
"""A point that is lost with its worker this often counts as failed: it may be the cause."""
FIRST_PAUSE, LONGEST_PAUSE = 1.0, 60.0
"""Seconds for which a job starts nothing after a machine's fault. They double while it lasts."""


class Mishaps:
    def __init__(self) -> None:
        self._counts: Counter[Key] = Counter()
        self._pause, self._until = FIRST_PAUSE, 0.0
        self.fault: str | None = None
        """What is wrong with a worker's machine, until a run ends in any other way."""

    def pausing(self, now: float) -> bool:
        return self.fault is not None and now < self._until

    def outcome(self, key: Key, result: Outcome | Lost, now: float, tries: float) -> Outcome | None:
        """What to store for a run, or None if it is to be made again.

        A missing program is the job's own fault once the point has had so many `tries`.
        """
        cause = result.cause if isinstance(result, Outcome) and result.status == "failed" else None
        if isinstance(result, Lost):
            return self._lost(key, result)
        if cause == Cause.KILLED:
            return self._lost(key, Lost(str(result.error)))
        if cause == Cause.MACHINE:
            return self._machine(key, result, now, tries)
        self._counts.pop(key, None)
        self.fault, self._pause = None, FIRST_PAUSE
        return result

    def _lost(self, key: Key, lost: Lost) -> Outcome | None:
        self._counts[key] += lost.began
        if self._counts[key] < MOST_LOSSES:
            return None
        del self._counts[key]
        error = f"the run was lost with its worker {MOST_LOSSES} times: {lost.cause}"
        return Outcome("failed", error=error)

    def _machine(self, key: Key, result: Outcome, now: float, tries: float) -> Outcome | None:
        line = str(result.error).partition("\n")[0]
        if line.startswith("the program") and tries < float("inf"):
            self._counts[key] += 1
            return result if self._counts[key] >= tries else None
        if not self.pausing(now):
            self._until, self._pause = now + self._pause, min(2 * self._pause, LONGEST_PAUSE)
        self.fault = f"Waiting, since a worker's machine is at fault: {line}"
        return None
