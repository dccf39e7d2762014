"""Values by way of the service's own coordinator and store, for workers and checkpoints.

The coordinator runs a twin of the caller's search. A method is pure, so the twin asks for the same
points, and the caller's search follows in its journal, as a resumed search does.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from nmservice.coordinator.coordinator import Coordinator
from nmservice.local.call import Function
from nmservice.local.checkpoint import Checkpoint
from nmservice.local.manner import Manner
from nmservice.local.pools import CallerPool, WorkerPool
from nmservice.methods.base import Value
from nmservice.methods.supervision.rules import FunctionRule
from nmservice.search.problem import Key
from nmservice.search.search import Search
from nmservice.spec.job import JobSpec
from nmworker.task import Outcome

IMPURE = (
    "the search took two different paths from the same values: with workers or a checkpoint, "
    "a method, a Rule and a constraint must depend on their arguments alone"
)


class Coordinated:
    def __init__(
        self, spec: JobSpec, search: Search, kept: Checkpoint, pool: CallerPool | WorkerPool
    ) -> None:
        # The caller's search alone applies the user's functions, which need then not be pure.
        rules = [rule for rule in spec.stop.rules if not isinstance(rule, FunctionRule)]
        stop = spec.stop.model_copy(update={"rules": rules})
        twin = spec.model_copy(update={"stop": stop}).search()
        self._known = search.known = twin.known
        self._kept = kept
        search.restore(kept.saved())
        self._coordinator = Coordinator(kept.store, pool, lambda _: twin)
        self.exception = pool.exception
        self._step()  # which loads the journal

    @property
    def runs(self) -> int:
        return self._kept.job().progress.runs

    def value(self, key: Key, deadline: float) -> Value | None:
        while key not in self._known and time.monotonic() < deadline:
            if not self._coordinator.jobs:
                self._coordinator.run_until_idle()  # to store why
                stop = self._kept.job().stop
                raise RuntimeError(stop.message if stop and stop.reason == "error" else IMPURE)
            self._step()
        return self._known.get(key)

    def outcome(self, key: Key) -> Outcome:
        return self._kept.outcome(key)

    def _step(self) -> None:
        self._coordinator.step()
        if self._coordinator.trouble:
            raise OSError(f"checkpoint: {self._coordinator.trouble}")


@contextmanager
def coordinated(
    spec: JobSpec, search: Search, function: Function, manner: Manner
) -> Iterator[Coordinated]:
    with ExitStack() as stack:
        kept = stack.enter_context(Checkpoint(manner.checkpoint, function))
        kept.take_up(spec, manner.trust_checkpoint, retry=manner.on_error == "raise")
        pool: CallerPool | WorkerPool
        if manner.slots > 1 or spec.evaluation.timeout:  # only another process can be timed out
            pool = stack.enter_context(WorkerPool(function, manner.slots))
        else:
            pool = CallerPool(function)
        yield Coordinated(spec, search, kept, pool)
