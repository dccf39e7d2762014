"""A store that holds one local job, and the test that it is the job at hand."""

import math
import os
from pathlib import Path
from typing import Any, NoReturn, Self

import numpy as np

from nmservice.local.call import Caller, Function, is_error
from nmservice.local.parcel import fingerprint
from nmservice.local.spec import OBJECTIVE
from nmservice.methods.registry import BUILT_IN
from nmservice.search.problem import Key
from nmservice.spec.job import METHOD, JobSpec
from nmservice.spec.objectives import PythonObjective
from nmservice.spec.views import Evaluation, Job
from nmservice.store.errors import StoreError
from nmservice.store.states import ACTIVE
from nmservice.store.store import Store

IN_A_FOLDER = "checkpoint.db"
PROBLEM = {"variables": "x0 or bounds", "constraints": "constraints", "goal": "a goal"}
ROWS_AT_ONCE = 5000

_origins: dict[str, str] = {}
"""A function's fingerprint before a run, by the one after it. One that counts its calls changes."""


class Checkpoint:
    """With no path it is in memory."""

    def __init__(self, path: str | os.PathLike[str] | None, function: Function) -> None:
        self._path, self._function = path, function
        self._fingerprint = fingerprint(function) if path else ""
        self._runs: dict[Key, Evaluation] = {}
        self._read = 0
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

    def runs(self) -> dict[Key, Evaluation]:
        """Each stored point's last run."""
        while rows := self.store.history.evaluations(self._id, ROWS_AT_ONCE, self._read).items:
            self._runs |= {np.array(row.x).tobytes(): row for row in rows}
            self._read = rows[-1].number
        return self._runs

    def take_up(self, spec: JobSpec, trust: bool, retry: bool) -> None:
        """Queue the job, to be replayed from its start.

        Points that ended in an error are run again if `retry` or if the function has changed.
        """
        jobs, spec = self.store.jobs, _storable(spec, self._fingerprint)
        found = jobs.page(2).items
        if not found:
            self._id = jobs.add(spec).id
            return
        job = found[0]
        self._id = job.id
        if len(found) > 1 or job.spec["objective"].get("function") != OBJECTIVE["function"]:
            self._refuse("is the database of a server")
        stored = spec.stored()
        for field, words in PROBLEM.items():
            if job.spec[field] != stored[field]:
                self._refuse(f"belongs to another problem, with {words} unlike this one's")
        before = job.spec["objective"]["args"]["fingerprint"]
        changed = before not in (self._fingerprint, _origins.get(self._fingerprint))
        if changed and not trust:
            self._compare()
        if job.status in ACTIVE:
            jobs.pause(job.id)
        errors = (retry or changed) and any(is_error(run.error) for run in self.runs().values())
        jobs.resume(job.id, spec, retry_failed=errors)

    def _compare(self) -> None:
        """Run one stored point again, to learn whether a change to the function matters."""
        runs = [(key, run) for key, run in self.runs().items() if run.f is not None]
        if not runs:
            return
        key, run = runs[len(runs) // 2]  # functions often agree at the start or at the minimum
        now = Caller(self._function).outcome(key)
        old, new = [run.f, *run.constraints], [now.f, *now.constraints]
        if len(old) != len(new) or not all(map(_agree, old, new)):
            gives = now.error.splitlines()[0] if now.error else _shown(new)
            self._refuse(
                f"belongs to another function: at {run.x} it holds {_shown(old)}, but this one "
                f"gives {gives}. If that is only noise, pass trust_checkpoint=True"
            )

    def _refuse(self, why: str) -> NoReturn:
        raise ValueError(f"checkpoint: {self._path} {why}. To start anew, give another path")


def _agree(old: float | None, new: float | None) -> bool:
    if old is None or new is None:  # the store shows an infinity as None
        return old is None and new is not None and math.isinf(new)
    return math.isclose(old, new, rel_tol=1e-12)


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
