"""The keywords that say how a local job's points are run."""

import numbers
import os
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from nmservice.validation import unknown

EVALUATION_KEYS = "timeout", "retries", "lookahead"


class Running(TypedDict, total=False):
    """The keywords that every front takes."""

    workers: int
    checkpoint: str | os.PathLike[str] | None
    trust_checkpoint: bool
    on_error: Literal["raise", "skip"]
    timeout: float | None
    retries: int
    lookahead: bool


@dataclass(frozen=True)
class Manner:
    """How the points are run, apart from what the job's `evaluation` says."""

    workers: int = 1
    checkpoint: str | os.PathLike[str] | None = None
    trust_checkpoint: bool = False
    on_error: str = "raise"

    def __post_init__(self) -> None:
        workers: object = self.workers
        whole = isinstance(workers, numbers.Integral) and not isinstance(workers, bool)
        if not whole or (self.workers < 1 and self.workers != -1):
            raise ValueError(f"workers: expected a count, or -1 for every core, not {workers!r}")
        if not isinstance(self.checkpoint, str | os.PathLike | None) or self.checkpoint == "":
            raise ValueError(f"checkpoint: expected a file's path, not {self.checkpoint!r}")
        if self.on_error not in ("raise", "skip"):
            raise ValueError(f"on_error: expected 'raise' or 'skip', not {self.on_error!r}")

    @property
    def slots(self) -> int:
        return os.cpu_count() or 1 if self.workers == -1 else int(self.workers)


def split(running: Running | dict[str, Any]) -> tuple[Manner, dict[str, Any]]:
    """The manner and the job's `evaluation` in a front's keywords."""
    rest = dict(running)
    for key in rest.keys() - Running.__annotations__.keys():
        raise ValueError(unknown("keyword", key, Running.__annotations__))
    evaluation = {key: rest.pop(key) for key in EVALUATION_KEYS if key in rest}
    return Manner(**rest), evaluation  # type: ignore[arg-type]
