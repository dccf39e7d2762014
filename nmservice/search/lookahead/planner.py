"""Plans one track's guesses."""

from collections.abc import Collection, Mapping

import numpy as np

from nmservice.methods.base import Value
from nmservice.search.lookahead.rollouts import rollout, vote
from nmservice.search.lookahead.surrogate import Settings, Surrogate
from nmservice.search.problem import Key
from nmservice.search.track import Track

DRAWS = 24
POINTS = 100
TRIES = 5


class Planner:
    def __init__(self, track: Track, known: Mapping[Key, Value]) -> None:
        self._track, self._known = track, known
        self._settings, self._rng = Settings(), np.random.default_rng(track.index)

    def plan(self, running: Collection[Key], count: int, effort: float = 1.0) -> dict[Key, float]:
        draws, new = max(3, round(DRAWS * effort)), []

        def enough(key: Key) -> bool:
            if key not in running:
                new.append(key)
            return len(new) >= count

        with np.errstate(all="ignore"):
            try:
                n = len(self._track.space.start)
                surrogate = Surrogate(self._track, self._known, min(POINTS, 20 + 2 * n * (n + 3)))
                self._settings = surrogate.improve(self._settings, TRIES, self._rng)
                predict = surrogate.predictor(self._settings, draws, count + len(running), self._rng)
            except (ValueError, ArithmeticError):
                return {}
            return vote([rollout(self._track, self._known) for _ in range(draws)], predict, enough)
