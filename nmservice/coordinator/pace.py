"""Decides when a job's guesses are planned, and how much time that may take."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from statistics import median

QUICK_SECONDS = 0.02
"""Evaluations quicker than this do not repay a plan."""
JOB_SHARE = 0.07
TOTAL_SHARE = 0.25
"""The most of the clock that planning takes, for one job and for all together."""
SHORTEST_PLAN, LONGEST_PLAN = 0.01, 0.15
"""Bounds on the time at which a plan is cut short. Every job's next point waits for it."""
LEAST_EFFORT = 0.2
EVEN = 0.06
"""Durations are even if half of them lie within this share of their median."""
WINDOW = 0.15
"""Of an even duration: how near its end a run must be for a plan to wait for it."""


class Durations:
    """How long a job's latest runs took."""

    def __init__(self) -> None:
        self._latest: deque[float] = deque(maxlen=15)

    def __len__(self) -> int:
        return len(self._latest)

    def add(self, seconds: float) -> None:
        self._latest.append(seconds)

    @property
    def typical(self) -> float:
        return median(self._latest)

    @property
    def longest(self) -> float:
        return max(self._latest)

    @property
    def even(self) -> bool:
        typical = self.typical
        return median(abs(seconds - typical) for seconds in self._latest) <= EVEN * typical

    def stragglers(self, ages: Iterable[float]) -> float:
        """How long to wait for the runs of these ages that are about to end, if any are.

        One plan for a whole round, with all its values in, beats one for each slot as it frees.
        """
        typical = self.typical
        near = [typical - age for age in ages if abs(typical - age) < WINDOW * typical]
        # A little past the window, or rounding could leave a run in it for ever.
        return max(near) + 1.01 * WINDOW * typical if near and self.even else 0


class Meter:
    """What one plan costs: the time on the clock, or the planner's own estimate if that is more.

    A virtual clock stands still during a plan, so there the effort is the same in every run.
    """

    def __init__(self, clock: Callable[[], float], limit: float) -> None:
        self._clock, self._limit = clock, limit
        self._began, self._estimate = clock(), 0.0

    @property
    def seconds(self) -> float:
        return max(self._estimate, self._clock() - self._began)

    def spend(self, seconds: float) -> bool:
        self._estimate += seconds
        return self.seconds < self._limit


class Allowance:
    """The planning time that a job has saved up. It may be overdrawn by one plan."""

    def __init__(self) -> None:
        self.saved = math.inf
        self._share, self._typical, self._now = JOB_SHARE, 0.0, -math.inf
        self._price = 0.0

    def earn(self, now: float, typical: float, jobs: int) -> None:
        self._share, self._typical = min(JOB_SHARE, TOTAL_SHARE / jobs), typical
        most = min(self._share * typical, LONGEST_PLAN)
        self.saved, self._now = min(self.saved + self._share * (now - self._now), most), now

    @property
    def delay(self) -> float:
        """The seconds until the next plan is afforded."""
        return 0 if self.saved > 0 else (SHORTEST_PLAN / 10 - self.saved) / self._share

    @property
    def limit(self) -> float:
        return min(max(JOB_SHARE * self._typical, SHORTEST_PLAN), LONGEST_PLAN)

    def effort(self, plans: int) -> float:
        """The effort at which this many plans would take most of what is saved."""
        if not self._price:
            return 2 * LEAST_EFFORT
        return min(max(0.8 * self.saved / (plans * self._price), LEAST_EFFORT), 1)

    def pay(self, seconds: float, effort: float) -> None:
        """A plan's cost sets the effort of the next."""
        self.saved -= seconds
        self._price = seconds / effort
