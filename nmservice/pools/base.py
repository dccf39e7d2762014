"""What the coordinator needs of the place where points are run."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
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
    name: str | None = None
    """Given if the run is to outlive the coordinator, which stored it first. It is unique for
    ever, and made of lower-case letters, digits and hyphens."""


class Lost(NamedTuple):
    """A run that has no outcome, because its worker went away."""

    cause: str
    began: bool = True


class Refused(NamedTuple):
    """A run that can never start as it was asked for. Its job fails, with this cause."""

    cause: str


class Outlives(Enum):
    """Which of a pool's runs can go on without the coordinator."""

    NONE = auto()
    NAMED = auto()
    """Those with a name, which cost more to start."""
    ALL = auto()


Result: TypeAlias = Outcome | Lost | Refused
Ended: TypeAlias = list[tuple[int, Result]]
UNCOLLECTED_SECONDS = 24 * 3600
"""A named run ends by itself when no coordinator has asked after it for this long."""


class Pool(ABC):
    """The only door to where runs happen. Use it in a `with` block, which ends what it started."""

    nodes: list[Resources]
    """What each node has. Empty while the pool is away; replaced, not altered, on a change."""
    failures: Sequence[str] = ()
    """Why it could not be reached or started, the last few times in a row."""
    title = "the workers"
    """What a job is said to wait for while the pool is away."""
    outlives = Outlives.NONE
    stops = True
    """Whether `stop` frees a run's slot at once. If not, the run's end still comes from `wait`."""
    billed = False
    """Whether idle slots cost nothing and runs do, so that guesses are made only on request."""

    @abstractmethod
    def start(self, order: Order, task: Task) -> None: ...

    @abstractmethod
    def stop(self, order: int) -> None:
        """End a run. Its outcome may still come, if it was on its way."""

    @abstractmethod
    def wait(self, seconds: float) -> Ended:
        """The runs that have ended. Waits up to `seconds` for the first."""

    def adopt(self, order: Order, task: Task) -> None:
        """Take over a named run that an earlier coordinator began, whether or not it has ended.

        If nothing is known of it, `wait` gives `Lost` with `began` false.
        """
        raise NotImplementedError

    def leave(self, order: int) -> None:
        """Let a named run go on unwatched, for another coordinator to adopt."""

    def discard(self, name: str) -> None:
        """End the run of this name, whoever began it, and free all that is held for it.

        A named run's outcome is held until then. It is no error if there is no such run.
        """

    def takes(self, needs: Resources) -> Resources:
        """What a run with these needs holds of `nodes`."""
        return needs

    def held_up(self, order: int) -> str | None:
        """Why a run has not begun, as a sentence, if it waits in another system's queue."""
        return None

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
        """End all that the pool started, apart from named runs."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
