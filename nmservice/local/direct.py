"""Values from the function itself, for one worker and no checkpoint."""

import os
import tempfile
import time
from dataclasses import replace
from typing import IO

from nmservice.local.call import Caller, Function
from nmservice.methods.base import Value
from nmservice.search.asked import Asked, Late
from nmservice.search.problem import Key, replicated, seed_of
from nmservice.search.search import Search
from nmservice.spec.scoring import Scorer, with_residuals
from nmworker.task import Outcome


class Direct:
    note = ""
    reused = 0

    def __init__(self, function: Function, search: Search, needs_residuals: bool) -> None:
        self.search, self._needs_residuals = search, needs_residuals
        self._caller, self._scorer = Caller(function), Scorer(search.problem)
        self._outcomes: dict[Key, Outcome] = {}
        self._file: IO[bytes] | None = None  # of residuals, which might not fit in memory
        self._places: dict[Key, int] = {}

    @property
    def runs(self) -> int:
        return len(self.search.known)

    @property
    def points(self) -> int | None:
        return self._scorer.points

    def value(self, key: Key, deadline: float) -> Value | None:
        value = self.search.known.get(key)
        if value is None and time.monotonic() < deadline:
            value = self.search.known[key] = self._run(key)
        if value and self._needs_residuals:
            return with_residuals(value, self._residuals(key))
        return value

    def late(self, asked: Asked, deadline: float) -> Late | None:
        return ()

    def _run(self, key: Key) -> Value:
        if self.search.noisy:
            result = self._caller.call(replicated(key, 0), seed_of(self.search.seed, key))
        else:
            result = self._caller.call(key)
        if isinstance(result, float):
            return self.search.problem.value(result)
        result = self._scorer.scored(result)
        if result.residuals is not None:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            self._places[key] = self._file.seek(0, os.SEEK_END)
            self._file.write(result.residuals)
        self._outcomes[key] = replace(result, residuals=None)
        return self._scorer.value(result)

    def _residuals(self, key: Key) -> bytes | None:
        if not (self._file and self.points and key in self._places):
            return None
        self._file.seek(self._places[key])
        return self._file.read(8 * self.points)

    def outcome(self, key: Key) -> Outcome:
        if key in self._outcomes:
            return replace(self._outcomes[key], residuals=self._residuals(key))
        return Outcome("ok", self.search.problem.sign * self.search.known[key].f)

    def exception(self, key: Key) -> Exception | None:
        return self._caller.raised.get(replicated(key, 0))

    def close(self) -> None:
        if self._file:
            self._file.close()
