"""Fills idle slots with the points that the searches are likeliest to ask for next."""

from collections.abc import Sequence

from nmservice.coordinator.job import LiveJob
from nmservice.coordinator.scheduler import Guard, Scheduler


class Guesser:
    def __init__(self, scheduler: Scheduler, guard: Guard) -> None:
        self._scheduler, self._guard = scheduler, guard

    def observe(self, job: LiveJob, seconds: float) -> None:
        """Learn how long one of the job's runs took."""

    def forget(self, job: LiveJob) -> None:
        """Free what is held for a job that the coordinator lets go."""

    def place(self, jobs: Sequence[LiveJob]) -> float:
        """Place guesses on idle slots. Returns the seconds after which to call this again."""
        return float("inf")
