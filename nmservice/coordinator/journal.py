"""One job's runs: which points they settle, and which of them the method has used."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nmservice.methods.base import BARRIER, FAILED, Value
from nmservice.search.problem import Key, digest
from nmservice.search.search import Search
from nmservice.search.track import Best
from nmservice.store.ledger import Fields
from nmworker.task import Cause, Outcome

CAUSE_CHARACTERS = 500


@dataclass(slots=True)
class Entry:
    """A point's last run."""

    number: int
    attempt: int
    ended: float
    seconds: float
    used: bool
    cause: str | None
    """The first line of its error."""


class Journal:
    """Stored and new runs take the same way in, so a resumed job is like an unbroken one."""

    def __init__(self, search: Search, rows: Iterable[Fields]) -> None:
        self._search = search
        self.entries: dict[Key, Entry] = {}
        self.runs = 0
        self.used_seconds = 0.0
        self.lowest: Best | None = None
        """The best of all runs, used or not."""
        for row in rows:
            self._enter(row)

    def add(self, key: Key, outcome: Outcome, started: float, slot: int, retries: int) -> Fields:
        """Enter a new run, and return the row to store."""
        value = self._search.problem.value(outcome.f, outcome.constraints)
        attempt = self.entries[key].attempt + 1 if key in self.entries else 1
        row = {
            "number": self.runs + 1,
            "point": key,
            "digest": digest(key),
            "attempt": attempt,
            "final": value != FAILED or attempt % (retries + 1) == 0,
            "used": False,
            **_verdict(outcome, value),
            "f": outcome.f,
            "constraints": list(outcome.constraints),
            "outputs": outcome.outputs,
            "started": started,
            "seconds": outcome.seconds,
            "slot": slot,
        }
        self._enter(row)
        return row

    def _enter(self, row: Fields) -> None:
        key, error, seconds = bytes(row["point"]), row["error"], row["seconds"]
        cause = error and error.partition("\n")[0][:CAUSE_CHARACTERS]
        self.runs = row["number"]
        self.entries[key] = Entry(
            self.runs, row["attempt"], row["started"] + seconds, seconds, row["used"], cause
        )
        self.used_seconds += seconds * row["used"]
        if row["final"]:
            value = self._search.problem.value(row["f"], row["constraints"])
            self._search.known[key] = value
            if value.usable and (self.lowest is None or value < self.lowest.value):
                self.lowest = Best(value, key)

    def use(self, keys: Iterable[Key]) -> list[int]:
        """Mark these points as used, and return the numbers of the runs that were not yet."""
        numbers = []
        for key in keys:
            entry = self.entries[key]
            if not entry.used:
                entry.used = True
                self.used_seconds += entry.seconds
                numbers.append(entry.number)
        return numbers

    def cause(self) -> str:
        """Why points failed: the start's error, or another that is as repeatable."""
        problem, space = self._search.problem, self._search.leader.space
        start = np.asarray(problem.to_user(space.start)).tobytes()
        used = [(k != start, k, e.cause) for k, e in self.entries.items() if e.used and e.cause]
        return min(used)[2] if used else ""


def _verdict(outcome: Outcome, value: Value) -> Fields:
    """A run's status and error as the user sees them."""
    if outcome.status != "ok" or value.usable:
        cause = outcome.cause if outcome.status == "failed" else None
        return {"status": outcome.status, "error": outcome.error, "cause": cause}
    if outcome.f is not None and np.isfinite(outcome.f):
        finite = np.isfinite(outcome.constraints).all()
        error = None if finite else "a constraint is not a finite number"
        return {"status": "infeasible", "error": error, "cause": None}
    status, cause = ("infeasible", None) if value == BARRIER else ("failed", Cause.NAN)
    return {"status": status, "error": f"the objective gave {outcome.f}", "cause": cause}
