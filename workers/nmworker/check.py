"""Runs one point and tells all about it, for `nmservice check`."""

from collections.abc import Sequence
from dataclasses import dataclass

from nmworker import runs
from nmworker.command import Call, make_call
from nmworker.outcomes import RunError, clean
from nmworker.reading import decode
from nmworker.task import Outcome, Request, Task


@dataclass(frozen=True)
class Report:
    """All of its text is free of control characters, so it is safe to print."""

    command: list[str]
    """The argument list as it was run. Empty unless the objective is a command."""
    inputs: dict[str, str]
    """By file name: the rendered templates, and the input file of a protocol."""
    unused: list[str]
    """The variables that a command is never given. Most likely a placeholder is missing."""
    outcome: Outcome
    """Has the value, the constraints and the parsed outputs, or the error with its evidence."""
    stdout: str
    """The last 16 kB of what the run printed. A failure's `error` quotes its end already."""
    stderr: str


def check(task: Task, x: Sequence[float]) -> Report:
    """Run `x` once on this machine, exactly as a worker would, with the job's time-out."""
    point = [float(value) for value in x]
    outcome = (run := runs.start(task, Request(point))).finish()
    call = _call(task, point)
    unused = [name for i, name in enumerate(task.names) if call.command and _unused(task, point, i)]
    return Report(
        command=[clean(word) for word in call.command],
        inputs={name: clean(decode(content)) for name, content in call.inputs.items()},
        unused=unused,
        outcome=outcome,
        stdout=clean(run.stdout),
        stderr=clean(run.stderr),
    )


def _call(task: Task, x: list[float]) -> Call:
    try:
        return make_call(task, Request(x)) if task.objective["type"] == "command" else Call([], {})
    except RunError:  # the outcome tells it
        return Call([], {})


def _unused(task: Task, x: list[float], i: int) -> bool:
    return _call(task, x) == _call(task, [*x[:i], 0.0 if abs(x[i]) > 1e3 else 1e6, *x[i + 1 :]])
