"""Notices a search that goes nowhere, whatever its method: cycles, failures and runaways."""

import math
import zlib
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from nmservice.methods.base import Points, Space, State, Stop
from nmservice.search.saved import Saved

CYCLE_SPAN = 16
"""A search is in a cycle when this many iterations only repeat the span before them."""
DIVERGED = 1e50
"""How many times the start's size a best point may reach along a variable with no bound."""


def hashes(points: Points) -> list[int]:
    return list(map(zlib.crc32, map(np.ndarray.tobytes, map(np.asarray, points))))


@dataclass
class Guards:
    failures: int = 0
    """Since an iteration had a value at any point but the best."""
    earlier: set[int] = field(default_factory=set)
    """The hashes of the points of the last whole span."""
    recent: set[int] = field(default_factory=set)
    cycling: bool = False

    def note(self, iteration: int, asked: list[int], failures: int, worked: bool) -> None:
        self.recent.update(asked)
        if iteration % CYCLE_SPAN == 0:
            self.cycling = self.recent <= self.earlier
            self.earlier, self.recent = self.recent, set()
        self.failures = 0 if worked else self.failures + failures

    def broken(self, space: Space) -> Stop | None:
        """A search keeps near its best point, so runs that fail for this long are no accident."""
        if self.failures < 100 + 30 * len(space.start):
            return None
        return Stop("error", False, f"The last {self.failures} evaluations failed.")

    def cycle(self) -> Stop | None:
        if self.cycling:
            return Stop("exhausted", False, "The method has no new point to try.")
        return None

    def saved(self) -> Saved:
        spans = {"earlier": sorted(self.earlier), "recent": sorted(self.recent)}
        return {"dry": self.failures, "cycle": spans | {"found": self.cycling}}

    @classmethod
    def restored(cls, saved: Saved) -> Self:
        cycle = saved["cycle"]
        return cls(saved["dry"], set(cycle["earlier"]), set(cycle["recent"]), cycle["found"])


def runaway(space: Space, state: State) -> Stop | None:
    best = state.vertices[0]
    if math.hypot(*best.tolist()) > DIVERGED and space.strayed(best, DIVERGED):
        return Stop("diverged", False, "The best point runs off to infinity.")
    return None
