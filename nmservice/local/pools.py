"""The pools that run a Python function for a local job."""

import base64
import pickle
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nmservice.local.call import PARCEL, RAISED, Caller, Function
from nmservice.local.parcel import pack
from nmservice.pools.base import Ended, Order
from nmservice.pools.inline import InlinePool
from nmservice.pools.ray.pool import RayPool
from nmservice.search.problem import Key
from nmworker.task import Cause, File, Outcome, Task

MOST_STARTS = 3
"""Of Ray, in a row and in vain."""


def _key(order: Order) -> Key:
    return np.array(order.request.x, float).tobytes()


class CallerPool(InlinePool):
    """Calls the function in this thread, and keeps what it raises."""

    def __init__(self, function: Function) -> None:
        caller = Caller(function)
        super().__init__(lambda request: caller.outcome(np.array(request.x, float).tobytes()))
        self.exception = caller.raised.get


class WorkerPool(RayPool):
    """A Ray of its own. The function goes out, and exceptions come back, past the store.

    So a checkpoint holds no pickle, and a resumed run uses the function as it is now.
    """

    def __init__(self, function: Function, workers: int) -> None:
        self._files = {PARCEL: File(pack(function))}
        self._keys: dict[int, Key] = {}
        self._raised: dict[Key, tuple[str, str | None]] = {}
        super().__init__(workers)

    def start(self, order: Order, task: Task) -> None:
        self._keys[order.id] = _key(order)
        super().start(order, replace(task, files=self._files))

    def stop(self, order: int) -> None:
        self._keys.pop(order, None)
        super().stop(order)

    def wait(self, seconds: float) -> Ended:
        if len(self.failures) >= MOST_STARTS:
            raise RuntimeError(f"the workers cannot be started: {self.failures[-1]}")
        ended: Ended = []
        for order, result in super().wait(seconds):
            key = self._keys.pop(order, b"")
            if isinstance(result, Outcome) and RAISED in result.outputs:
                self._raised[key] = text, _ = result.outputs[RAISED]
                result = replace(result, error=text, outputs={}, cause=Cause.ERROR)
            ended.append((order, result))
        return ended

    def exception(self, key: Key) -> Exception | None:
        text, data = self._raised.get(key, ("", None))
        with suppress(Exception):  # not every exception survives pickling
            error: Exception = pickle.loads(base64.b64decode(data or ""))
            error.add_note(f"In a worker: {text}")
            return error
        return None
