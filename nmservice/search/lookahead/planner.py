"""Plans one track's guesses."""

from collections.abc import Collection, Mapping

import numpy as np

from nmservice.methods.base import Value
from nmservice.search.lookahead.process import Kernel
from nmservice.search.lookahead.rollouts import rollout, vote
from nmservice.search.lookahead.surrogate import Surrogate
from nmservice.search.problem import Key
from nmservice.search.track import Track

DRAWS = 24


class Planner:
    def __init__(self, track: Track, known: Mapping[Key, Value]) -> None:
        self._track, self._known = track, known
        self._kernel, self._rng = Kernel(), np.random.default_rng(track.index)

    def plan(self, running: Collection[Key], count: int, effort: float = 1.0) -> dict[Key, float]:
        draws, new = max(3, round(DRAWS * effort)), []

        def enough(key: Key) -> bool:
            if key not in running:
                new.append(key)
            return len(new) >= count

        with np.errstate(all="ignore"):
            try:
                surrogate = Surrogate(
                    self._track,
                    self._known,
                    self._kernel,
                    effort,
                    draws,
                    count + len(running),
                    self._rng,
                )
            except (np.linalg.LinAlgError, IndexError):
                self._kernel = Kernel(noise=-2)
                return {}
            self._kernel = surrogate.kernel
            return vote(
                [rollout(self._track, self._known) for _ in range(draws)], surrogate.values, enough
            )
