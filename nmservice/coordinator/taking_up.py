"""The one policy for a job that is wanted again, and is in the store already."""

from nmservice.methods.versions import Versions
from nmservice.spec.job import JobSpec
from nmservice.spec.views import Job
from nmservice.store.states import ACTIVE
from nmservice.store.store import Store


class Stored:
    """A stored job, beside the spec that is wanted now."""

    def __init__(self, store: Store, job: Job, wanted: JobSpec) -> None:
        self._jobs, self.job, self._wanted = store.jobs, job, wanted
        self.spec = store.jobs.spec(job.id)
        self.changed = self.spec.differences(wanted)

    @property
    def settled(self) -> bool:
        """Whether what is stored is the answer."""
        return self.job.status == "cancelled" or (
            self.job.status == "finished" and not self.changed
        )

    def go_on(self, retry_failed: bool = False, replay: Versions | None = None) -> Job:
        """Queue the job under the wanted spec.

        Failed points are run again if they may succeed now. A caller who must see each iteration
        again gives the versions of its method as `replay`.
        """
        if self.job.status in ACTIVE:
            self._jobs.pause(self.job.id)
        old, new = self.spec.evaluation, self._wanted.evaluation
        retry_failed |= (old.timeout, old.retries) != (new.timeout, new.retries)
        spec = self._wanted if self.changed or replay else None
        return self._jobs.resume(self.job.id, spec, retry_failed, replay)
