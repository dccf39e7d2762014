"""This module has the Ray task that makes one run, and the watch over its signs of life.

Nodes may lack nmservice, so this module is pickled by value, and imports nothing of it. `shipped`
is always a list that holds one reference to the job's `Task` in Ray's object store.
"""

import asyncio
import signal
import socket
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from typing import Any, TypeAlias

import ray
from ray.exceptions import RayTaskError

from nmworker.processes import runs
from nmworker.task import Outcome, Request, Task

LostRun: TypeAlias = tuple[str, bool]
"""A lost run is told as why it has no outcome, and whether it had begun."""

BEAT_SECONDS = 2.0
SILENCE_SECONDS = 20.0
"""A run that gives no sign of life for this long is lost: a frozen node's tasks never resolve."""
LONGEST_SILENCE_SECONDS = 300.0
"""An old run is worth more patience: a tenth of its age, up to this."""
HEAD_SECONDS = 60.0
"""Ray gives a lost head this long to come back. A worker tries to reach it four times as often."""
RETRY_SECONDS = 1.0
SLICE_SECONDS = 0.05
"""A run is waited for in slices of this length, since Ray can cancel only between two of them."""
CACHED_BYTES = 128 * 2**20
CACHED_TASKS = 256

_tasks: dict[str, tuple[Task, int]] = {}
_functions: dict[tuple[tuple[str, float], ...], Any] = {}


async def attend(
    shipped: list[Any], request: Request, needs: dict[str, float]
) -> Outcome | LostRun:
    """Run one point as a task, which belongs to this process. To cancel this ends the run."""
    function = _remote_function(needs)
    signs = function.remote(shipped, request)

    async def next_sign() -> Any:
        return await (await anext(signs))

    result = None
    try:
        result = await watch(next_sign)
        if not isinstance(result, Outcome):
            _, began = result
            if not began:
                _retire(function)
        return result
    finally:
        if not isinstance(result, Outcome):
            ray.cancel(signs)


async def watch(next_sign: Callable[[], Awaitable[Outcome | None]]) -> Outcome | LostRun:
    """Follow a run's signs of life to its end."""
    outcome: Outcome | None = None
    began, started, patience = False, time.monotonic(), SILENCE_SECONDS
    try:
        while outcome is None:
            async with asyncio.timeout(patience):
                outcome, began = await next_sign(), True
            patience = _patience(time.monotonic() - started)
        return outcome
    except TimeoutError:
        return f"no sign of life from the worker for {patience:.0f} s", began
    except Exception as error:
        cause = error.cause if isinstance(error, RayTaskError) else error
        # A machine that cannot start a process says nothing about the point, and needs time.
        began = not (isinstance(error, RayTaskError) and isinstance(cause, OSError))
        await asyncio.sleep(0 if began else RETRY_SECONDS)
        return describe(cause), began


def _patience(age: float) -> float:
    return min(max(SILENCE_SECONDS, age / 10), LONGEST_SILENCE_SECONDS)


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip()[:1000]}"


def _remote_function(needs: dict[str, float]) -> Any:
    """Return the task for runs of one size.

    Ray must not repeat it: that is the coordinator's choice.
    """
    if (size := tuple(needs.items())) not in _functions:
        rest = dict(needs)
        options: dict[str, Any] = {"num_cpus": rest.pop("CPU"), "num_gpus": rest.pop("GPU", 0)}
        if "memory" in rest:
            options["memory"] = rest.pop("memory")
        # Without `max_calls`, Ray would start a new worker for each task that uses a GPU.
        decorate = ray.remote(**options, resources=rest, max_retries=0, max_calls=0)
        _functions[size] = decorate(evaluate)
    return _functions[size]


def _retire(function: Any) -> None:
    """Have later runs use a new function, since a run of this one has never begun.

    Ray may be asking a frozen node for a worker. It waits up to six minutes for the answer, and
    counts on that worker for the next task of the same function.
    """
    for size in [size for size, each in _functions.items() if each is function]:
        del _functions[size]


class HeadContact:
    """This tells a run that its node is cut off, which Ray does not notice on that node."""

    def __init__(self) -> None:
        self._began = self._tried = self._reached = time.monotonic()

    def check(self) -> None:
        """Raise once the head has been out of reach for so long that the run has been given up."""
        now = time.monotonic()
        if now < self._tried + HEAD_SECONDS / 4:
            return
        self._tried = now
        host, _, port = ray.get_runtime_context().gcs_address.rpartition(":")
        with suppress(OSError), socket.create_connection((host.strip("[]"), port), BEAT_SECONDS):
            self._reached = now
        if now > self._reached + HEAD_SECONDS + _patience(now - self._began):
            raise ConnectionError("the worker is cut off from Ray's head")


def evaluate(shipped: list[Any], request: Request) -> Iterator[Outcome | None]:
    """Run one point. Yield None as a sign of life now and then, and last the outcome.

    The task's reference comes in a list, or Ray would fetch the job's files for every point.
    """
    # Ray cancels a task by way of SIGINT, which all that a shell starts with `&` ignores.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    run = runs.start(fetch(shipped[0]), request)
    try:
        beat, head = time.monotonic(), HeadContact()
        while (outcome := run.wait(SLICE_SECONDS)) is None:
            if time.monotonic() >= beat + BEAT_SECONDS:
                head.check()
                beat = time.monotonic()
                yield None
        yield outcome
    finally:
        run.stop()


def fetch(reference: Any) -> Task:
    """Return the task behind a reference, from this process's cache if it is there."""
    name = reference.hex()
    if name not in _tasks:
        task: Task = ray.get(reference)
        if len(_tasks) >= CACHED_TASKS or sum(size for _, size in _tasks.values()) > CACHED_BYTES:
            _tasks.clear()
        _tasks[name] = task, sum(len(file.content) for file in task.files.values())
    return _tasks[name][0]
