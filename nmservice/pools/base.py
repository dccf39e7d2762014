"""What the coordinator needs of the place where points are run."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

from nmworker.task import Outcome, Request, Task

Resources: TypeAlias = dict[str, float]
"""Amounts by Ray's names: `CPU`, `GPU` and custom ones."""


class Order(NamedTuple):
    """One point to run."""

    id: int
    """Unique in the pool."""
    job: str
    request: Request
    needs: Resources


class Lost(NamedTuple):
    """A run that has no outcome, because its worker went away."""

    cause: str
    began: bool = True


Ended: TypeAlias = list[tuple[int, Outcome | Lost]]


class Pool(ABC):
    """The only door to where runs happen. Use it in a `with` block, which ends what it started."""

    nodes: list[Resources]
    """What each node has. Empty while the pool is away; replaced, not altered, on a change."""
    failures: Sequence[str] = ()
    """Why it could not be reached or started, the last few times in a row."""

    @abstractmethod
    def start(self, order: Order, task: Task) -> None: ...

    @abstractmethod
    def stop(self, order: int) -> None:
        """End a run. Its outcome may still come, if it was on its way."""

    @abstractmethod
    def wait(self, seconds: float) -> Ended:
        """The runs that have ended. Waits up to `seconds` for the first."""

    def now(self) -> float:
        """Seconds on the pool's clock."""
        return time.monotonic()

    def forget(self, job: str) -> None:
        """Free what is held for a job that has no more runs."""

    def demand(self, wanted: list[Resources]) -> None:
        """Say what would let every needed point run at once, for an autoscaler."""

    def wake(self) -> None:
        """Cut `wait` short. This alone may be called from other threads."""

    def close(self) -> None:
        """End the runs that are under way, and all that the pool started."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
