"""Sorts the keywords of `minimize` into the parts of a job."""

import math
import sys
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from nmservice.local.options import EVALUATION_KEYS, RunKeywords, RunOptions, split
from nmservice.local.spec import bound_columns, constraint_fields, each, numbers, plain, variables
from nmservice.methods.options import StopOptions
from nmservice.methods.registry import METHODS
from nmservice.methods.simplex.presets import LIMIT_PER_VARIABLE
from nmservice.spec.job import JobSpec
from nmservice.validation import unknown

SCIPY_NAMES = {
    "maxiter": "max_iterations",
    "maxfev": "max_evaluations",
    "xatol": "x_tolerance",
    "fatol": "f_tolerance",
    "initial_simplex": "simplex",
}
JOB_KEYS = "starts", "seed", "goal"
OTHER_KEYS = "disp", "return_all", "integrality", "scale", "step", "stop"
NOT_FOR_METHODS = {*JOB_KEYS, *OTHER_KEYS, *RunKeywords.__annotations__, *StopOptions.model_fields}
ENDLESS = 2**53


def limit(given: Any) -> Any:
    """A count that may be written as any float, infinity too."""
    return math.ceil(min(given, ENDLESS)) if isinstance(given, float) and given > 0 else given


def tolerance(given: Any) -> Any:
    return sys.float_info.max if given == math.inf else given


class Keywords:
    """None stands for a keyword that is left out, as in SciPy."""

    def __init__(self, options: Mapping[str, Any], keywords: Mapping[str, Any]) -> None:
        self._given: dict[str, Any] = {}
        self.names: dict[str, str] = {}
        """The name that the caller used for each key."""
        stop = keywords.get("stop") or options.get("stop") or {}
        if not isinstance(stop, Mapping):
            raise ValueError("stop: expected a mapping, such as {'max_evaluations': 500}")
        for name, value in [*options.items(), *keywords.items(), *stop.items()]:
            key = SCIPY_NAMES.get(name, name)
            if value is not None:
                if key in self._given:
                    raise ValueError(f"{name}: it is already given, as {self.names[key]}")
                self._given[key], self.names[key] = plain(value), name
        self.disp, self.return_all = self._given.get("disp"), self._given.get("return_all")

    def run_options(self, spec: JobSpec) -> RunOptions:
        """A preset follows its original in what an exception does, too."""
        default = {"on_error": "raise" if getattr(spec.method, "preset", None) else "skip"}
        return split(default | self._among(RunKeywords.__annotations__))[0]

    def job(
        self, x0: ArrayLike, bounds: Any, constraints: Any, method: Any, tol: float | None
    ) -> dict[str, Any]:
        start = numbers("x0", x0)
        fields = {"variables": variables(start, **self._columns(bounds, len(start)))}
        fields |= constraint_fields(constraints, start) | self._among(JOB_KEYS)
        parts = {"stop": self._stop(tol, len(start)), "evaluation": self._among(EVALUATION_KEYS)}
        method = self._method(method)
        return fields | parts | ({} if method is None else {"method": method})

    def _among(self, keys: Any) -> dict[str, Any]:
        return {key: value for key, value in self._given.items() if key in keys}

    def _columns(self, bounds: Any, count: int) -> dict[str, list[Any]]:
        given = self._among(("integrality", "scale", "step"))
        columns = {key: each(key, value, count) for key, value in given.items()}
        if whole := columns.pop("integrality", None):
            columns["type"] = ["integer" if flag else "real" for flag in whole]
        return columns | bound_columns(bounds, count)

    def _stop(self, tol: float | None, count: int) -> dict[str, Any]:
        stop = self._among(StopOptions.model_fields)
        for key in "x_tolerance", "f_tolerance":
            self.names.setdefault(key, "tol")
            stop[key] = tolerance(stop.get(key, tol))
        limits = {key: stop[key] for key in ("max_iterations", "max_evaluations") if key in stop}
        if list(limits.values()) == [math.inf]:  # as in SciPy, the other limit keeps it finite
            other = "max_iterations" if "max_evaluations" in limits else "max_evaluations"
            if self._given.get("preset") == "scipy":
                stop[other] = LIMIT_PER_VARIABLE * count
        stop |= {key: limit(given) for key, given in limits.items()}
        if stop.get("max_iterations") == 0:  # SciPy evaluates the first simplex all the same
            stop["max_iterations"] = 1
        if not isinstance(stop.get("rules", []), list):
            stop["rules"] = [stop["rules"]]
        return stop

    def _method(self, method: Any) -> Any:
        settings = {key: value for key, value in self._given.items() if key not in NOT_FOR_METHODS}
        if self.names.get("simplex") == "initial_simplex":
            settings["simplex"] = {"vertices": numbers("initial_simplex", settings["simplex"])}
        if isinstance(settings.get("adaptive"), int):
            settings["adaptive"] = bool(settings["adaptive"])
        if isinstance(method, str):
            method = {"name": method.lower() if method.lower() in METHODS.built_in else method}
        if not settings:
            return method
        if method is None or isinstance(method, Mapping):
            method = dict(method or {})
            kind = METHODS.built_in.get(str(method.get("name", METHODS.default)))
            self._refuse_unknown(settings, kind.model_fields if kind else settings)
            return method | settings
        self._refuse_unknown(settings, ())
        return method

    def _refuse_unknown(self, settings: Mapping[str, Any], known: Any) -> None:
        for key in settings:
            if key not in known:
                name = self.names[key]
                if any(key in kind.model_fields for kind in METHODS.built_in.values()):
                    raise ValueError(f"{name}: it is an option of another method")
                raise ValueError(unknown("option", name, {*NOT_FOR_METHODS, *SCIPY_NAMES, *known}))
