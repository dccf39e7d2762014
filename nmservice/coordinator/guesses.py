"""Fills idle slots with the points that the searches are likeliest to ask for next."""

import math
from collections.abc import Sequence

from threadpoolctl import ThreadpoolController

from nmservice.coordinator.job import LiveJob
from nmservice.coordinator.scheduler import Guard, Scheduler
from nmservice.search.lookahead.planner import Planner


class Guesser:
    def __init__(self, scheduler: Scheduler, guard: Guard) -> None:
        self._scheduler, self._guard = scheduler, guard
        self._planners: dict[str, list[Planner]] = {}
        self._due: set[str] = set()
        self._threads = ThreadpoolController()

    def observe(self, job: LiveJob, seconds: float) -> None:
        """Learn how long one of the job's runs took."""
        if job.options.lookahead and seconds > 0.02:
            self._due.add(job.id)

    def forget(self, job: LiveJob) -> None:
        """Free what is held for a job that the coordinator lets go."""
        self._planners.pop(job.id, None)
        self._due.discard(job.id)

    def place(self, jobs: Sequence[LiveJob]) -> float:
        """Place guesses on idle slots. Returns the seconds after which to call this again."""
        scheduler = self._scheduler
        for job in jobs:
            if job.id not in self._due or (scheduler.starved and not job.external):
                continue
            self._due.discard(job.id)
            search = job.search
            if job.id not in self._planners:
                self._planners[job.id] = [Planner(track, search.known) for track in search.tracks]
            live = [p for p, t in zip(self._planners[job.id], search.tracks) if not t.stop]
            with self._guard(job), self._threads.limit(limits=1):
                for at, planner in enumerate(live):
                    if count := math.ceil(min(scheduler.room(job), 64) / (len(live) - at)):
                        for key, chance in planner.plan(job.runs, count).items():
                            run = job.runs.get(key) or scheduler.place(job, key)
                            run.chance = chance
        return math.inf
