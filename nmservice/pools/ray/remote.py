"""The Ray task. It is sent to workers by value, so it may import nothing of nmservice."""

import signal
import time
from collections.abc import Iterator
from typing import Any

import ray

from nmworker import runs
from nmworker.task import Outcome, Request, Task

BEAT_SECONDS = 2.0
SLICE_SECONDS = 0.05
"""Ray's cancellation takes effect only between two such waits."""
CACHED_BYTES = 128 * 2**20
CACHED_TASKS = 256

_tasks: dict[str, tuple[Task, int]] = {}


def evaluate(shipped: list[Any], request: Request) -> Iterator[Outcome | None]:
    """Run one point. Yields None as a sign of life now and then, and last the outcome.

    The task's reference comes in a list, or Ray would fetch the job's files for every point.
    """
    # Ray cancels a task by way of SIGINT, which all that a shell starts with `&` ignores.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    run = runs.start(_fetch(shipped[0]), request)
    try:
        beat = time.monotonic()
        while (outcome := run.wait(SLICE_SECONDS)) is None:
            if time.monotonic() >= beat + BEAT_SECONDS:
                beat = time.monotonic()
                yield None
        yield outcome
    finally:
        run.stop()


def _fetch(reference: Any) -> Task:
    name = reference.hex()
    if name not in _tasks:
        task: Task = ray.get(reference)
        if len(_tasks) >= CACHED_TASKS or sum(size for _, size in _tasks.values()) > CACHED_BYTES:
            _tasks.clear()
        _tasks[name] = task, sum(len(file.content) for file in task.files.values())
    return _tasks[name][0]


def warm(seconds: float) -> None:
    """Make this worker ready to run a point, and hold it so that the next call gets another."""
    runs.warm()
    time.sleep(seconds)
