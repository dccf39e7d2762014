"""Drives copies of a method on predicted values, and lets them vote for points."""

from collections import defaultdict
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import TypeAlias

from nmservice.methods.base import Value
from nmservice.search.problem import Key
from nmservice.search.track import Track

Rollout: TypeAlias = Generator[Key, Value, None]
MOST_IDLE_ITERATIONS = 200
"""A rollout that needs no new value for this long is in a cycle."""


def rollout(track: Track, known: Mapping[Key, Value]) -> Rollout:
    """Yields each unknown point that the track would ask for within its limits, given a value."""
    method, locate, limits = track.method, track.problem.locate, track.limits
    step, evaluations, iterations = track.step(), track.counts[0], track.iterations
    values: list[Value] | None = None
    last = iterations + MOST_IDLE_ITERATIONS
    while iterations < min(limits.iterations, last):
        try:
            points = step.send(values)  # type: ignore[arg-type]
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
            if isinstance(item, bytes):
                item = known.get(item) or (yield item)
            values.append(item)


def vote(
    rollouts: Sequence[Rollout],
    predict: Callable[[Key], Sequence[Value]],
    enough: Callable[[Key], bool],
) -> dict[Key, float]:
    """Points in the order to run them, each with the share of rollouts that ask for it."""
    waiting: defaultdict[Key, list[int]] = defaultdict(list)
    chosen: dict[Key, Sequence[Value]] = {}
    voters: dict[Key, set[int]] = {}

    def advance(index: int, value: Value | None) -> None:
        try:
            key = rollouts[index].send(value)  # type: ignore[arg-type]
            while key in chosen:
                voters[key].add(index)
                key = rollouts[index].send(chosen[key][index])
        except Exception:
            return
        waiting[key].append(index)

    for index in range(len(rollouts)):
        advance(index, None)
    while waiting:
        key = max(waiting, key=lambda key: len(waiting[key]))
        voters[key] = set(group := waiting.pop(key))
        if enough(key):
            break
        chosen[key] = values = predict(key)
        for index in group:
            advance(index, values[index])
    return {key: len(group) / len(rollouts) for key, group in voters.items()}
