"""Calls the user's function, here or in a worker. Workers may have only `parcel.OPENER`."""

import base64
import inspect
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from nmworker.outcomes import from_exception, from_value
from nmworker.task import Outcome

PARCEL = "function.pickle"
RAISED = "nmservice.raised"
"""The output in which a worker sends back an exception."""
LARGEST_EXCEPTION = 30_000


def takes_seed(function: Callable[..., Any], given: int) -> bool:
    """Whether it has a parameter `seed`, other than those that are `given` by position."""
    with suppress(TypeError, ValueError):  # a built-in may have no signature
        for place, parameter in enumerate(inspect.signature(function).parameters.values()):
            if parameter.name == "seed":
                return place >= given or parameter.kind == parameter.KEYWORD_ONLY
    return False


@dataclass(frozen=True)
class Function:
    """The user's function with its arguments."""

    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    shape: tuple[int, ...] | None = None
    """Of the array that it takes, if that is no vector."""
    with_gradient: bool = False
    finite: bool = False
    """Whether any value but a finite real number is an error."""
    residuals: bool = False
    """Whether it returns the residuals of a fit."""
    equalities: bool = False
    """Whether the key `equalities` of what it returns holds constraints."""

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun: expected a function, not {type(self.fun).__name__}")

    @cached_property
    def takes_seed(self) -> bool:
        return takes_seed(self.fun, 1 + len(self.args))

    def __call__(self, point: Any, seed: int | None = None) -> float | Outcome:
        """A plain number as it is, since speed counts there, and anything else as an outcome."""
        x = np.array(point)  # a copy, which the function may change
        keywords = {"seed": seed} if seed is not None and self.takes_seed else {}
        value = self.fun(x if self.shape is None else x.reshape(self.shape), *self.args, **keywords)
        if self.with_gradient:
            value = value[0]
        plain = not (self.residuals or self.equalities)
        if plain and isinstance(value, float) and value - value == 0:
            return float(value)
        if plain and getattr(value, "dtype", np.dtype(float)) in (np.complex64, np.complex128):
            raise ValueError(f"the objective returned {value}, which is not one real number")
        outcome = from_value(value, residuals=self.residuals, equalities=self.equalities)
        if outcome.went_wrong:
            raise ValueError(outcome.error)
        if self.finite and not np.isfinite(np.nan if outcome.f is None else outcome.f):
            raise ValueError(f"FunValCheck: the objective returned {value} at {point}")
        return outcome


def _failure(error: Exception, seconds: float = 0.0) -> Outcome:
    """The outcome for an exception, without the frames of this file."""
    whole = frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename == __file__:
        frames = frames.tb_next
    outcome = from_exception(error.with_traceback(frames), seconds)
    error.__traceback__ = whole
    return outcome


class Caller:
    """Calls a function in this process, and keeps what it raises."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self.raised: dict[bytes, Exception] = {}

    def call(self, key: bytes, seed: int | None = None) -> float | Outcome:
        try:
            return self._function(np.frombuffer(key), seed)
        except Exception as error:
            if self.raised:  # only the first keeps its frames' variables, which may be large
                traceback.clear_frames(error.__traceback__)
            self.raised[key] = error
            return _failure(error)

    def outcome(self, key: bytes, seed: int | None = None) -> Outcome:
        began = time.perf_counter()
        result = self.call(key, seed)
        fields = {"status": "ok", "f": result} if isinstance(result, float) else vars(result)
        return Outcome(**{**fields, "seconds": time.perf_counter() - began})


def in_worker(x: Any, fingerprint: str, seed: int | None = None) -> object:
    """The objective of a local job. It finds the function in the job's folder."""
    folder, function = _unpack(Path.cwd())
    os.chdir(folder)
    try:
        result = function(x, seed)
    except Exception as error:
        failure = _failure(error)
        return replace(failure, outputs={RAISED: [failure.error, _pickled(error)]})
    return result


@cache
def _unpack(job: Path) -> tuple[str | Path, Function]:
    """Take on the caller's import path and variables, which the function may need to load."""
    with (job / PARCEL).open("rb") as parcel:
        folder, path, environment = pickle.load(parcel)
        sys.path[:] = dict.fromkeys([*path, *sys.path])
        os.environ.update(environment | dict(os.environ))
        if not os.path.isdir(folder):  # as on another machine of a cluster
            folder = job
        os.chdir(folder)
        return folder, pickle.load(parcel)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _pickled(error: Exception) -> str | None:
    try:
        data = cloudpickle.dumps(error)
    except Exception:  # it holds something that cannot travel, so its text must do
        return None
    return base64.b64encode(data).decode() if len(data) <= LARGEST_EXCEPTION else None
