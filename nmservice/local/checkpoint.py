"""A store that holds one local job, and the test that it is the job at hand."""

import math
import os
from pathlib import Path
from typing import Any, NoReturn, Self

from nmservice.coordinator.taking_up import Stored
from nmservice.local.call import Caller, Function
from nmservice.local.parcel import fingerprint
from nmservice.local.spec import OBJECTIVE
from nmservice.methods.registry import BUILT_IN
from nmservice.search.problem import Key, point
from nmservice.search.saved import Saved
from nmservice.spec.job import METHOD, JobSpec
from nmservice.spec.objectives import PythonObjective
from nmservice.spec.views import Job
from nmservice.store.errors import StoreError
from nmservice.store.store import Store
from nmworker.task import Outcome

IN_A_FOLDER = "checkpoint.db"
PROBLEM = {"variables": "x0 or bounds", "constraints": "constraints", "goal": "a goal"}

_origins: dict[str, str] = {}
"""A function's fingerprint before a run, by the one after it. One that counts its calls changes."""


class Checkpoint:
    """With no path it is in memory."""

    def __init__(self, path: str | os.PathLike[str] | None, function: Function) -> None:
        self._path, self._function = path, function
        self._fingerprint = fingerprint(function) if path else ""
        try:
            self.store = Store(_file(Path(path).expanduser())) if path else Store()
        except (StoreError, OSError) as error:
            raise OSError(f"checkpoint: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.store.close()
        if self._path and (after := fingerprint(self._function)) != self._fingerprint:
            _origins[after] = self._fingerprint

    def job(self) -> Job:
        return self.store.jobs.get(self._id)

    def outcome(self, key: Key) -> Outcome:
        return self.store.history.outcome(self._id, key)

    def saved(self) -> list[Saved]:
        return self.store.ledger.saved(self._id).checkpoint

    def take_up(self, spec: JobSpec, trust: bool, retry: bool) -> None:
        """Queue the job, to be replayed from its start.

        Points that ended in an error are run again if `retry` or if the function has changed.
        """
        jobs, wanted = self.store.jobs, _storable(spec, self._fingerprint)
        found = jobs.page(2).items
        if not found:
            self._id = jobs.add(wanted).id
            return
        job = found[0]
        self._id = job.id
        if len(found) > 1 or job.spec["objective"].get("function") != OBJECTIVE["function"]:
            self._refuse("is the database of a server")
        stored = Stored(self.store, job, wanted)
        for field, words in PROBLEM.items():
            if field in stored.changed:
                self._refuse(f"belongs to another problem, with {words} unlike this one's")
        before = job.spec["objective"]["args"]["fingerprint"]
        changed = before not in (self._fingerprint, _origins.get(self._fingerprint))
        if changed and not trust:
            self._compare()
        stored.go_on((retry or changed) and self.store.history.has_errors(job.id), spec.versions())

    def _compare(self) -> None:
        """Run one stored point again, to learn whether a change to the function matters."""
        runs = [row for row in self.store.ledger.journal(self._id) if row["f"] is not None]
        if not runs:
            return
        run = runs[len(runs) // 2]  # functions often agree at the start or at the minimum
        now = Caller(self._function).outcome(key := bytes(run["point"]))
        old, new = [run["f"], *run["constraints"]], [now.f, *now.constraints]
        if len(old) != len(new) or not all(map(_agree, old, new)):
            gives = now.error.splitlines()[0] if now.error else _shown(new)
            self._refuse(
                f"belongs to another function: at {point(key).tolist()} it holds {_shown(old)}, "
                f"but this one gives {gives}. If that is only noise, pass trust_checkpoint=True"
            )

    def _refuse(self, why: str) -> NoReturn:
        raise ValueError(f"checkpoint: {self._path} {why}. To start anew, give another path")


def _agree(old: float, new: float | None) -> bool:
    return new is not None and math.isclose(old, new, rel_tol=1e-12)


def _shown(numbers: list[Any]) -> str:
    return str(numbers if len(numbers) > 1 else numbers[0])


def _file(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return (path / IN_A_FOLDER if path.is_dir() else path).absolute()  # the function may chdir


def _storable(spec: JobSpec, fingerprint: str) -> JobSpec:
    """The job without what exists only in this process. The caller's search keeps the time."""
    objective = PythonObjective.model_validate(OBJECTIVE | {"args": {"fingerprint": fingerprint}})
    method = spec.method if type(spec.method) in BUILT_IN else METHOD.validate_python({})
    stop = spec.stop.model_copy(update={"rules": [], "max_seconds": None})
    return spec.model_copy(update={"objective": objective, "method": method, "stop": stop})
