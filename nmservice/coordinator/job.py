"""A job while the coordinator holds it: its search, its runs, and what is not yet stored."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from nmservice.coordinator import reports
from nmservice.coordinator.capacity import shape
from nmservice.coordinator.journal import Journal
from nmservice.methods.base import Stop, Value
from nmservice.pools.base import Lost, Order
from nmservice.search.problem import Key, point
from nmservice.search.search import Search
from nmservice.spec.job import JobSpec
from nmservice.spec.views import Status
from nmservice.store.ledger import Changes, Fields, Saved
from nmservice.store.states import ACTIVE
from nmworker.task import Outcome, Request

MOST_LOSSES = 5
"""A point that is lost with its worker this often counts as failed: it may be the cause."""
CHECKPOINT_SECONDS = 10.0
CLOCK_SECONDS = 5.0
"""How often the running time is stored when nothing else has changed."""


@dataclass(slots=True, eq=False)
class Run:
    """A point that is under way."""

    job: "LiveJob"
    key: Key
    number: int
    slot: int
    started: float
    """In seconds of the job's running time."""
    chance: float = 1.0
    """That the method will ask for it, as last estimated."""
    order: Order | None = None
    """None for the point of an external objective."""


class LiveJob:
    def __init__(self, id: str, spec: JobSpec, now: float) -> None:
        self.id, self.task = id, spec.task(id)
        self.options, self.external = spec.evaluation, spec.objective.type == "external"
        self.shape = shape(self.options.needs)
        self.status: Status = "queued"
        self.runs: dict[Key, Run] = {}
        self.seconds = 0.0
        self.served = -math.inf
        """When a needed point of this job last got a slot."""
        self.typical = math.inf
        """How long a run takes, as far as lookahead has seen."""
        self.waiting: str | None = None
        self._now, self._launched = now, 0
        self._free_slots: list[int] = []
        self._losses: Counter[Key] = Counter()

    def load(self, spec: JobSpec, search: Search, saved: Saved, rows: Iterable[Fields]) -> None:
        """Take up the stored search. Runs that are under way go on."""
        journal = Journal(search, rows)
        search.restore(saved.checkpoint)
        self.search, self.journal, self.revision = search, journal, saved.revision
        self.needed: dict[Key, None] = {}
        self.changes = Changes(self.id, saved.revision)
        self.changed = self.fresh = True
        """`changed`: it has something to store. `fresh`: it has a value that it has not seen."""
        self.seconds = self._stored_at = max(self.seconds, saved.seconds)
        self._checkpoint_at = -math.inf  # the first one records which code makes the journal
        self._max_seconds = spec.stop.max_seconds or math.inf
        self._improvement = saved.improvement
        self._launched = max(self._launched, journal.runs, saved.last_offer)
        for offer in saved.offers:
            if (key := bytes(offer.point)) not in self.runs:
                self.runs[key] = Run(self, key, offer.id, self._take_slot(), self.seconds)

    @property
    def active(self) -> bool:
        """Whether it may start runs."""
        return self.status in ACTIVE and self.search.stop is None

    @property
    def room(self) -> float:
        """How many more runs `max_parallel` allows."""
        return (self.options.max_parallel or math.inf) - len(self.runs)

    def unplaced(self) -> Iterator[Key]:
        """The needed points that are not under way."""
        return (key for key in self.needed if key not in self.runs)

    def guesses(self) -> list[Run]:
        return [run for key, run in self.runs.items() if key not in self.needed]

    def tick(self, now: float, held_up: bool) -> None:
        """Count running time, which leaves out pauses and waits for a slot, Ray or the store."""
        going = self.status == "running" and not self.waiting
        if not held_up and (going or (self.runs and not self.external)):
            self.seconds += now - self._now
            self.changed |= self.seconds >= self._stored_at + CLOCK_SECONDS
        self._now = now

    def begin(self, key: Key, order: int) -> Run:
        self._launched += 1
        run = self.runs[key] = Run(self, key, self._launched, self._take_slot(), self.seconds)
        if self.external:
            self.changes.offers.append({"id": run.number, "point": key, "collected": False})
        else:
            best = self.search.best
            f = best and self.search.problem.f(best.value)
            request = Request(point(key).tolist(), run.number, f)
            run.order = Order(order, self.id, request, self.options.needs)
        self.changed |= self.external or self.status == "queued"
        return run

    def _take_slot(self) -> int:
        return heapq.heappop(self._free_slots) if self._free_slots else len(self.runs)

    def end(self, run: Run) -> None:
        del self.runs[run.key]
        heapq.heappush(self._free_slots, run.slot)

    def receive(self, run: Run, result: Outcome | Lost) -> None:
        if isinstance(result, Lost):
            self._losses[run.key] += result.began
            if self._losses[run.key] < MOST_LOSSES:
                return
            del self._losses[run.key]
            error = f"the run was lost with its worker {MOST_LOSSES} times: {result.cause}"
            result = Outcome("failed", error=error, seconds=self.seconds - run.started)
        started = max(run.started, self.seconds - result.seconds)
        row = self.journal.add(run.key, result, started, run.slot, self.options.retries)
        self.changes.evaluations.append(row)
        if result.folder is not None and result.f is not None:
            cost = self.search.problem.sign * result.f
            kept = {"run": row["number"], "cost": cost, "archive": result.folder}
            self.changes.folders.append(kept)
        if self.external:
            self.changes.collected.append(run.number)
        self.changed = self.fresh = True

    def advance(self) -> None:
        """Drive the search as far as its values reach."""
        search, changes = self.search, self.changes
        if self.fresh:
            trail = search.advance(self._value_of)
            changes.used += self.journal.use(trail.used)
            changes.iterations += [
                reports.iteration_row(iteration, search.problem) for iteration in trail.iterations
            ]
            self.needed = dict.fromkeys(search.needed())
            self.changed, self.fresh = True, search.behind
        if self.seconds >= self._max_seconds and not search.behind:
            search.end(Stop("max_seconds", False, f"The {self._max_seconds:g} s are up."))
            self.changed = True

    def _value_of(self, key: Key) -> Value | None:
        """Answer the search from the journal, and note each new best value."""
        value = self.search.known.get(key)
        if value is not None and value.usable:
            last, sign = self._improvement, self.search.problem.sign
            if last is None or value.f < sign * last["f"]:
                entry = self.journal.entries[key]
                self._improvement = {
                    "number": last["number"] + 1 if last else 1,
                    "evaluations": self.search.progress["evaluations"] + 1,
                    "seconds": max(entry.ended, last["seconds"] if last else 0),
                    "f": sign * value.f,
                    "run": entry.number,
                }
                self.changes.improvements.append(self._improvement)
        return value

    def set_waiting(self, reason: str | None) -> None:
        self.changed |= reason != self.waiting
        self.waiting = reason

    def unsaved(self) -> Changes:
        """All that is to be stored now. Call `saved` once it is."""
        search, changes = self.search, self.changes
        changes.summary = reports.summary(search, self.journal, self.task.names, self.seconds)
        changes.summary["waiting"] = self.waiting
        if self.task.objective.get("keep_best") and search.best:
            changes.best_cost = search.best.value.f
        if stop := search.stop:
            changes.move = "fail" if stop.reason == "error" else "finish"
            changes.stop = reports.ending(stop, search, self.journal)
        else:
            changes.move = "start" if self.status == "queued" and self.runs else None
        if not self.active or self.seconds >= self._checkpoint_at + CHECKPOINT_SECONDS:
            changes.checkpoint = search.checkpoint()
        return changes

    def saved(self) -> None:
        if self.changes.checkpoint is not None:
            self._checkpoint_at = self.seconds
        if self.changes.move == "start":
            self.status = "running"
        self.changes = Changes(self.id, self.revision)
        self.changed, self._stored_at = False, self.seconds
