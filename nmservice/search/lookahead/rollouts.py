"""Drives copies of a method on predicted values, and lets them vote for points."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from nmservice.methods.base import Value
from nmservice.search.problem import Key
from nmservice.search.track import Track

Rollout: TypeAlias = Generator[Key, Any, None]
"""Yields points that have no value yet, and is sent one for each."""


def rollout(track: Track, known: Mapping[Key, Value], go_on: Callable[[], bool]) -> Rollout:
    """The track's future within its limits, for as long as `go_on` allows one more batch."""
    method, locate, limits = track.method, track.problem.locate, track.limits
    step, evaluations, iterations = track.step(), track.counts[0], track.iterations
    values: Any = None
    while iterations < limits.iterations and go_on():
        try:
            points = step.send(values)
        except StopIteration as end:
            if method.check(end.value):
                return
            step, values, iterations = method.iterate(end.value), None, iterations + 1
            continue
        values = []
        for z in points:
            evaluations += 1
            if evaluations > limits.evaluations:
                return
            item = locate(z)
            values.append(known.get(item) or (yield item) if isinstance(item, bytes) else item)


class Election:
    """Takes the point that most rollouts are waiting for, and moves only those on.

    A guess helps only if the points before it on its path are run too. Chosen in this order they
    always are, and no time goes into paths that are too unlikely to get a slot.
    """

    def __init__(
        self, rollouts: Sequence[Rollout], predict: Callable[[Key], Sequence[Value]]
    ) -> None:
        """`predict` gives a point's value for each rollout."""
        self._rollouts, self._predict = rollouts, predict
        self._waiting: defaultdict[Key, list[int]] = defaultdict(list)
        self._values: dict[Key, Sequence[Value]] = {}
        self._voters: dict[Key, set[int]] = {}

    def __iter__(self) -> Iterator[Key]:
        waiting = self._waiting
        for index in range(len(self._rollouts)):
            self._advance(index, None)
        while waiting:
            key = max(waiting, key=lambda key: (len(waiting[key]), -min(waiting[key])))
            group = waiting.pop(key)
            self._voters[key] = set(group)
            yield key
            self._values[key] = values = self._predict(key)
            for index in group:
                self._advance(index, values[index])

    def _advance(self, index: int, value: Value | None) -> None:
        try:
            key = self._rollouts[index].send(value)
            while key in self._values:
                self._voters[key].add(index)
                key = self._rollouts[index].send(self._values[key][index])
        except Exception:  # its end, or a method that trips over a value that never was
            return
        self._waiting[key].append(index)

    def chances(self) -> dict[Key, float]:
        """The points taken so far, in order, with the share of rollouts that asked for each."""
        return {key: len(voters) / len(self._rollouts) for key, voters in self._voters.items()}
