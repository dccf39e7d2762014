"""Explores the box with short searches, until more of them are unlikely to find a better minimum.

Each round has `batch` runs. The funded searches come first. What room they leave goes to a new
search, to a parked one, or to samples of the box.

The stop rule builds on Boender and Rinnooy Kan (1987). After N starts have found w distinct minima,
they expect the basins of the others to fill w(w + 1) / (N(N - 1)) of the box. If a new minimum is
as likely as each known one to be the best, one more start finds a better one with the chance
w / (N(N - 1)). A parked search counts as a minimum of its own. All that are level with the best
count as one, since a flat valley has no end of them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress, cycle
from typing import Any

import numpy as np

from nmservice.methods.base import Method, Space
from nmservice.numerics.arrays import Matrix, Vector
from nmservice.search.keys import RunKey
from nmservice.search.multistart.box import Box
from nmservice.search.multistart.descent import Descent, Standing, distinct, usual_fall
from nmservice.search.multistart.tuning import END, FUNDING, STARTS
from nmservice.search.portfolio import Plan, Portfolio

MethodOf = Callable[[int, bool], Method[Any]]
"""A `MethodOf` gives the job's method for a batch size, and for a short search or the last one."""


class Exploration:
    """An exploration decides, round by round, which searches and samples get runs."""

    def __init__(
        self, portfolio: Portfolio, method_of: MethodOf, batch: int, descents: list[Descent]
    ) -> None:
        self._portfolio, self._batch, self._descents = portfolio, batch, descents
        self._space = space = replace(portfolio.space, own_start=False, earlier=lambda _: [])
        self._box, n = Box(portfolio.problem, space), len(space.start)
        share = min(max(batch // FUNDING.searches, n // 4, 2), 2 * n, batch)
        self._method = method_of(share, True)
        window = max(FUNDING.window * n, FUNDING.least_rounds * share)
        self._window = window * max(portfolio.job_limits.replicates, 1)
        self._samples: list[tuple[Vector, Plan[Any]]] = []
        """The samples that are under way have each a plan that gives its value."""
        self._samples_due = STARTS.first_samples * n
        self._drawn, self._trends = 0, list[Vector]()
        self._moves = cycle([self._from_sample, self._from_sample, self._hop, self._revive])
        self._move = next(self._moves)
        self.is_over = False
        self._start_where_given()

    def _start_where_given(self) -> None:
        """Start at the job's own start, and at the best of its reused runs, which are samples."""
        problem, given = self._portfolio.problem, self._portfolio.space
        self._start(given)
        own = given.clip(problem.from_user(np.array([axis.start for axis in problem.axes])))
        if not np.allclose(own, given.start):
            self._start(replace(self._space, start=own))
        for z, value in given.earlier(STARTS.most_reused):
            self._box.add(z, value)

    def next_round(self) -> list[RunKey]:
        """Judge the searches, and return the runs to make next. There are none at the end."""
        runs, idle = dict.fromkeys(self._runs_under_way()), 0
        if self.has_met_target:
            return []
        # In a small box of integers, moves soon ask for nothing new.
        while len(runs) < self._batch and idle < STARTS.idle_moves and not self._has_enough():
            before = len(runs)
            runs |= dict.fromkeys(self._next_move())
            idle = idle + 1 if len(runs) == before else 0
        wanted = self._last_runs() if self._has_enough() else list(runs)
        self.is_over = not wanted
        return wanted

    @property
    def has_met_target(self) -> bool:
        stops = (each.driver.stop for each in self._descents)
        return any(stop and stop.reason == "target" for stop in stops)

    def close(self) -> None:
        """Take in the last round. A sample that beats every search becomes the start of one."""
        self._runs_under_way()
        values = self._box.values
        if values and min(values) < self._best().value:
            self._wanted(self._start_at(self._box.points[values.index(min(values))]))

    def _runs_under_way(self) -> list[RunKey]:
        return [key for each in self._funded() for key in self._wanted(each)] + self._sample_runs()

    def _best(self) -> Descent:
        return min(self._descents, key=lambda each: each.value)

    def _funded(self) -> list[Descent]:
        return [each for each in self._descents if each.standing == Standing.FUNDED]

    def _wanted(self, descent: Descent) -> list[RunKey]:
        """Feed a funded search its values, and return its next runs if it is still funded."""
        runs = self._portfolio.wanted(descent.driver)
        descent.judge(self._best().value)
        if descent.driver.state and (lower := self._lower_neighbour(descent)):
            descent.standing, descent.met = Standing.MET, lower
        if descent.may_begin_anew and self._leads(descent) and not self.has_met_target:
            self._look_closer(descent)
            return self._wanted(descent)
        return runs if descent.standing == Standing.FUNDED else []

    def _leads(self, descent: Descent) -> bool:
        return descent is min(distinct(self._descents), key=lambda each: each.value, default=None)

    def _look_closer(self, descent: Descent) -> None:
        """Restart with a shorter step, which can enter the ripples that the last one spanned."""
        share = STARTS.step * STARTS.closer ** (len(descent.restarts) + 1)
        steps = np.fmin(self._space.step, self._box.steps(share))
        descent.begin_anew(self._method, replace(self._space, start=descent.point, step=steps))

    def _lower_neighbour(self, descent: Descent) -> Descent | None:
        """Return where a search has led that was once close to this one, and at least as low."""
        others = [each for each in distinct(self._descents) if each is not descent]
        places = [(each, each.point, each.value) for each in others]
        for each in self._descents:
            if (end := each.destination) is not descent and end.driver.best:
                places += [(end, *place) for place in each.trail]
        lower = [(end, z) for end, z, value in places if value <= descent.value]
        points = np.array([z for _, z in lower]).reshape(-1, len(self._space.start))
        apart = np.abs(self._box.shares(points) - self._box.shares(descent.point)).max(axis=1)
        met = [end for end, _ in compress(lower, apart < FUNDING.near)]
        return min(met, key=lambda each: each.value, default=None)

    def _ended(self) -> list[Descent]:
        """Return the searches that have led somewhere, and are not funded."""
        return [
            each
            for each in self._descents
            if each.standing != Standing.FUNDED and each.destination.driver.best
        ]

    def _needed_starts(self) -> float:
        """Return the N at which the stop rule is met, for the distinct minima found so far."""
        least, fall = self._best().value.f, usual_fall(self._descents)
        level = least + FUNDING.slight * min(max(abs(least), FUNDING.slight * fall), fall)
        worse = {each.destination for each in self._ended() if each.destination.value.f > level}
        return 0.5 + math.sqrt(0.25 + (len(worse) + 1) / END.risk)

    def _has_enough(self) -> bool:
        return len(self._ended()) >= self._needed_starts()

    def _last_runs(self) -> list[RunKey]:
        """Return the runs of the leader, and of early searches: slow ones must count as well."""
        best, early = self._best(), self._needed_starts()
        last = [each for each in self._funded() if each.driver.index < early or each is best]
        return [key for each in last for key in self._portfolio.wanted(each.driver)]

    def _next_move(self) -> list[RunKey]:
        """Start or revive one search, or else draw a sample. Return the runs that this adds."""
        if self._drawn < self._samples_due:
            return self._draw()
        descent = self._from_trend() or self._move()
        if descent is None and self._move == self._from_sample:
            return self._draw()
        self._move = next(self._moves)
        return self._wanted(descent) if descent else []

    def _draw(self) -> list[RunKey]:
        z, self._drawn = self._box.draw(), self._drawn + 1
        self._samples.append((z, self._portfolio.values([self._portfolio.problem.to_user(z)])))
        return self._sample_runs(len(self._samples) - 1)

    def _sample_runs(self, first: int = 0) -> list[RunKey]:
        """Take in the samples that have values, from this index on, and return the others' runs."""
        runs, waiting, self._samples = list[RunKey](), self._samples[first:], self._samples[:first]
        for z, plan in waiting:
            try:
                runs += next(plan)
                self._samples.append((z, plan))
            except StopIteration as end:
                self._box.add(z, end.value[0])
        return runs

    def _start(self, space: Space) -> Descent:
        driver = self._portfolio.start(space, self._method, listed=True)
        self._descents.append(descent := Descent(driver, self._window))
        return descent

    def _start_at(self, z: Vector, step: float = STARTS.step) -> Descent:
        space, seed = self._space, int(self._box.random.integers(2**53))
        steps = np.where(np.isnan(space.step), self._box.steps(step), space.step)
        return self._start(replace(space, start=z, step=steps, seed=seed))

    def _points(self, descents: Sequence[Descent]) -> Matrix:
        return np.array([each.point for each in descents]).reshape(-1, len(self._space.start))

    def _from_sample(self) -> Descent | None:
        z = self._box.promising(self._points(distinct(self._descents)))
        if z is None:
            return None
        self._samples_due += STARTS.more_samples * len(z)
        return self._start_at(z)

    def _hop(self) -> Descent | None:
        return self._start_at(self._box.hop(self._best().point)) if self._ended() else None

    def _from_trend(self) -> Descent | None:
        """Start at the bottom of the minima's trend, unless a search has been there."""
        ends = distinct(self._ended())
        if len(self._trends) >= len(ends) / STARTS.ends_per_trend:
            return None
        if (z := self._box.trend(self._points(ends), [each.value.f for each in ends])) is None:
            return None
        been = np.vstack([self._points(ends), *self._trends])
        if np.abs(self._box.shares(been) - self._box.shares(z)).max(axis=1).min() < FUNDING.near:
            return None
        self._trends.append(z)
        return self._start_at(z, STARTS.trend_step)

    def _revive(self) -> Descent | None:
        """Fund the parked search whose rank, times the runs that it has had, is least."""
        ranked = sorted(distinct(self._descents), key=lambda each: each.value)
        parked = [
            (rank * each.driver.evaluations, rank, each)
            for rank, each in enumerate(ranked, 1)
            if each.standing == Standing.PARKED
        ]
        if not parked or len(self._descents) < FUNDING.starts_before_revival:
            return None
        descent = min(parked)[2]
        descent.revive()
        return descent
