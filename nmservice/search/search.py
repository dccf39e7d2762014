"""A search: its tracks, one for each start, and the values that they share."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, zip_longest
from typing import Any, TypeAlias

import numpy as np

from nmservice.methods.base import Method, Phase, Stop, Value
from nmservice.methods.options import StopOptions
from nmservice.numerics.arrays import Vector
from nmservice.search.answer import Best
from nmservice.search.asked import Memory
from nmservice.search.problem import Key, Problem
from nmservice.search.saved import Saved
from nmservice.search.track import Track
from nmservice.search.walk import Limits, Supply, Trail, ValueOf, Watch

Earlier: TypeAlias = Callable[[int], list[tuple[Vector, Value]]]

ITERATIONS_AT_ONCE = 500
"""A long replay hands control back this often, so that other jobs go on meanwhile."""
FAILED_DRAWS = 100
"""Starts whose first points fail are drawn again, until about this many draws have failed."""
SET_BACK = (
    "The method has changed since this job began, so the search went on from its best point. "
    "Every stored run was kept."
)


class Search:
    """Says which points it needs, and takes their values in any order.

    `known` answers for resumed, repeated and guessed points alike. Only the method's requests move
    the search, so what else is in `known`, and when it came, cannot change the result.
    """

    def __init__(
        self,
        method: Method[Any],
        problem: Problem,
        stop: StopOptions,
        *,
        starts: int = 1,
        seed: int = 0,
        faithful: bool = False,
        replicates: int = 0,
        watch: Watch | None = None,
        memory: Memory | None = None,
    ) -> None:
        """`replicates` is 0 unless the job declares noise."""
        self.problem, self.seed, self.noisy = problem, seed, replicates > 0
        self.memory = memory or Memory()
        self.known = self.memory.known
        self.behind = True
        """Whether `advance` could go further with no new value."""
        self.moved_start: list[float] | None = None
        self._watch = watch
        draws = math.ceil(FAILED_DRAWS / starts) if starts > 1 else 0
        iterations = stop.max_iterations or math.inf
        limits = Limits(math.inf, iterations, stop.target, faithful, replicates, draws)
        self.tracks = []
        for index, space in enumerate(problem.spaces(starts, seed, self.noisy)):
            if stop.max_evaluations is not None:
                share = len(range(index, stop.max_evaluations, starts))
                limits = limits._replace(evaluations=share)
            self.tracks.append(Track(index, method, problem, space, limits, self.memory))

    def begin_at(self, x: Sequence[float], earlier: Earlier) -> None:
        """Move the first start, and give its method the runs that the job reuses."""
        self.problem.start_at(np.array(x, float))
        self.moved_start = self.problem.to_user(self.problem.origin).tolist()
        first = self.tracks[0]
        first.space = replace(
            first.space, start=self.problem.origin, own_start=False, earlier=earlier
        )

    def advance(self, value_of: ValueOf | None = None, **more: Any) -> Trail:
        """Drive each track as far as the values reach: those in `known`, or `value_of`'s.

        `more` are the other fields of a `Supply`.
        """
        more.setdefault("trail", Trail())
        supply = Supply(value_of or self.known.get, watch=self._watch, **more)
        running = [track for track in self.tracks if track.going]
        most = ITERATIONS_AT_ONCE // max(len(running), 1) + 1
        self.behind = any([track.advance(supply, most) for track in running])  # noqa: C419
        return supply.trail

    def needed(self) -> Iterator[Key]:
        """The points to run now, taken from the tracks in turn. A point may come twice."""
        queues = [track.needed(self.known) for track in self.tracks if track.stop is None]
        return filter(None, chain.from_iterable(zip_longest(*queues)))

    def end(self, stop: Stop) -> None:
        """End every track that is still going, for a reason from outside such as the time."""
        for track in self.tracks:
            if track.stop is None:
                track.end(stop)

    @property
    def leader(self) -> Track:
        """The track with the best point, or else the first that did not fail."""
        return min(self.tracks, key=_rank)

    @property
    def best(self) -> Best | None:
        return self.leader.best

    @property
    def stop(self) -> Stop | None:
        """Why the leading track ended, once all have."""
        stop = self.leader.stop
        if stop is None or any(track.going for track in self.tracks):
            return None
        among = f"In the best of {len(self.tracks)} starts: " * (len(self.tracks) > 1)
        set_back = any(track.set_back is not None for track in self.tracks)
        return stop._replace(message=f"{among}{stop.message}{f' {SET_BACK}' * set_back}")

    @property
    def progress(self) -> dict[str, int]:
        tracks = self.tracks
        return {
            "iterations": sum(track.iterations for track in tracks),
            "evaluations": sum(track.evaluations for track in tracks),
            "failed": sum(track.failed for track in tracks),
            "restarts": sum(track.state.restarts for track in tracks if track.state),
        }

    @property
    def phase(self) -> Phase:
        """That of the track that has the longest way to go."""
        going = [track for track in self.tracks if track.going] or [self.leader]
        return min((Phase(track.report.phase) for track in going), key=list(Phase).index)

    def checkpoint(self) -> list[Saved]:
        return [track.checkpoint() for track in self.tracks]

    def restore(self, checkpoint: list[Saved]) -> None:
        for track, saved in zip(self.tracks, checkpoint, strict=bool(checkpoint)):
            track.restore(saved)


def _rank(track: Track) -> tuple[float, bool]:
    failed = track.stop is not None and track.stop.reason == "error"
    return (track.best.value.f if track.best else math.inf), failed
