"""Makes outcomes that are safe to store: bounded, strict JSON, and valid text."""

import itertools
import json
import math
import re
import reprlib
import traceback
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from nmworker.task import Cause, Outcome

MAX_CAUSE = 500
MAX_EVIDENCE = 3_000
"""Characters for each piece: the traceback, stdout and stderr."""
MAX_OUTPUTS = 64_000
"""Characters of JSON."""
MAX_CONSTRAINTS = 10_000

_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


class RunError(Exception):
    """A run has no value, for a reason that the message tells in full."""


def from_value(value: object, seconds: float = 0.0) -> Outcome:
    """The outcome for what a Python objective returned: a number, or a mapping with `f`."""
    try:
        if not isinstance(value, Mapping):
            return measured(_number(value, "the objective returned"), seconds=seconds)
        if "f" not in value:
            raise RunError(f"the objective returned no 'f' among {reprlib.repr(list(value))}")
        outputs = {key: item for key, item in value.items() if key not in ("f", "constraints")}
        f = _number(value["f"], "the objective's 'f' is")
        return measured(f, _constraints(value.get("constraints")), outputs, seconds)
    except RunError as error:
        return failed(str(error), seconds=seconds)
    except Exception as error:  # raised by a method of the user's own object
        return from_exception(error, seconds)


def from_exception(error: BaseException, seconds: float = 0.0, doing: str = "") -> Outcome:
    """The outcome for an exception, with the user's part of its traceback."""
    report = traceback.TracebackException.from_exception(error)
    ours = (__file__.removesuffix("outcomes.py"), "<frozen importlib")
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(ours)]
    lines = "".join(report.format_exception_only()).splitlines()
    cause = next((line for line in lines if not line.startswith(" ")), type(error).__name__)
    return failed(doing + cause, "".join(report.format()), seconds)


def measured(
    f: float,
    constraints: Iterable[float] = (),
    outputs: Mapping[Any, object] | None = None,
    seconds: float = 0.0,
) -> Outcome:
    """The outcome for these values: a failure if one of them is NaN."""
    kept, margins = _outputs(outputs) if outputs else {}, tuple(constraints)
    causes = [f"constraint {i + 1} is NaN" for i, c in enumerate(margins) if math.isnan(c)]
    if math.isnan(f) or causes:
        cause = "the value is NaN" if math.isnan(f) else causes[0]
        return Outcome("failed", outputs=kept, error=cause, seconds=seconds, cause=Cause.NAN)
    return Outcome("ok", f, margins, kept, seconds=seconds)


def failed(cause: str, evidence: str = "", seconds: float = 0.0) -> Outcome:
    line = clean(cause[:MAX_CAUSE]).replace("\n", " ") + "..." * (len(cause) > MAX_CAUSE)
    return Outcome("failed", error=f"{line}\n{_tail(evidence)}".rstrip(), seconds=seconds)


def with_output(outcome: Outcome, stdout: str, stderr: str) -> Outcome:
    """A failure, with the end of what the run printed."""
    streams = {"stdout": _tail(stdout), "stderr": _tail(stderr)}
    parts = [f"--- {name} ---\n{text}" for name, text in streams.items() if text]
    return replace(outcome, error="\n".join([outcome.error or "", *parts]))


def clean(text: str) -> str:
    """Text that any database or terminal takes: no control characters, no lone surrogates."""
    lines = _COLOUR.sub("", text).replace("\r\n", "\n").replace("\r", "\n")
    return _UNSAFE.sub("\ufffd", lines)


def _tail(text: str) -> str:
    text = text.rstrip()
    return "..." * (len(text) > MAX_EVIDENCE) + clean(text[-MAX_EVIDENCE:])


def _number(value: Any, what: str) -> float:
    if type(value) is float:
        return value
    if getattr(value, "size", None) == 1 and hasattr(value, "item"):  # as SciPy allows
        value = math.nan if getattr(value, "mask", False) else value.item()
    if not isinstance(value, str | bytes | bytearray):
        try:
            return float(value)
        except OverflowError:
            return math.inf if value > 0 else -math.inf
        except (TypeError, ValueError):
            pass
    raise RunError(f"{what} {reprlib.repr(value)}, which is not one real number")


def _constraints(values: Any) -> list[float]:
    if values is None:
        return []
    if isinstance(values, Mapping):
        values = values.values()
    elif hasattr(values, "ravel"):
        values = values.ravel()
    elif isinstance(values, str | bytes) or not isinstance(values, Iterable):
        values = [values]
    items = list(itertools.islice(values, MAX_CONSTRAINTS + 1))
    if len(items) > MAX_CONSTRAINTS:
        raise RunError(f"the objective returned more than {MAX_CONSTRAINTS:,} constraints")
    for number, item in enumerate(items, 1):
        if isinstance(item, bool) or getattr(item, "dtype", None) == "bool":
            # False would count as 0, and so as met.
            raise RunError(f"constraint {number} is {item}; return a number, met when >= 0")
    return [_number(item, f"constraint {number} is") for number, item in enumerate(items, 1)]


def _outputs(outputs: Mapping[Any, object]) -> dict[str, Any]:
    """The outputs as JSON values, with a note in place of each that does not fit."""
    kept, room = {}, MAX_OUTPUTS
    for key, value in outputs.items():
        name = clean(str(key)[:200])
        try:
            plain = _Converter(room).convert(value)
            if len(json.dumps(plain)) > room:
                raise OverflowError
        except (OverflowError, ValueError):
            plain = "(too large to keep)"
        room -= len(json.dumps({name: plain}))
        if room < 0:
            break
        kept[name] = plain
    return kept


class _Converter:
    """Gives up early, with OverflowError, on a value that is huge or that contains itself."""

    def __init__(self, room: int) -> None:
        self.room = room

    def convert(self, value: Any, depth: int = 0) -> Any:
        self.room -= 1 + (len(value) if isinstance(value, str | bytes) else 0)
        if self.room < 0 or depth > 20:
            raise OverflowError
        if hasattr(value, "tolist") and not isinstance(value, type):
            if isinstance(size := getattr(value, "size", 0), int) and size > self.room:
                raise OverflowError
            value = value.tolist()
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, int):
            return int(value)
        if isinstance(value, float):
            return float(value) if math.isfinite(value) else None
        if isinstance(value, Mapping):
            return {clean(str(key)): self.convert(item, depth + 1) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.convert(item, depth + 1) for item in value]
        return clean("".join(str(value)))  # joining drops a subclass, which might not unpickle
