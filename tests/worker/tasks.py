"""Builds tasks as the service does, and watches the processes that they start."""

import itertools
import os
import sys

import psutil
from pydantic import TypeAdapter

from nmservice.spec.files import Files
from nmservice.spec.objectives.union import Objective
from nmworker.processes import runs
from nmworker.task import Request, Task
from tests.servers import until

_numbers = itertools.count()
_objective, _files = TypeAdapter(Objective), TypeAdapter(Files)

# Leaves a child, and an orphan in a session of its own, both deaf to SIGTERM. Then it writes its
# folder and the three process ids to the file that it is given, and hangs: once, at x = 1.
HANG = """
import os, signal, sys, time

def hang(report):
    print("meshing", flush=True)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if (child := os.fork()) == 0:
        time.sleep(120)
        os._exit(0)
    source, sink = os.pipe()
    if os.fork() == 0:
        os.setsid()
        if os.fork() == 0:
            os.write(sink, str(os.getpid()).encode())
            time.sleep(120)
        os._exit(0)
    orphan = os.read(source, 20).decode() if sys.platform == "linux" else child
    with open(report + ".new", "w") as file:
        print(os.getcwd(), os.getpid(), child, orphan, sep="\\n", file=file)
    os.rename(report + ".new", report)
    time.sleep(120)

def f(x, report):
    return hang(report) if x[0] == 1 and not os.path.exists(report) else float((x[0] - 2) ** 2)

if __name__ == "__main__":
    print(f([float(sys.argv[1])], sys.argv[2]))
"""


def make_task(objective, files=None, names=("a", "b"), integer=None, **settings):
    model, shipped = _objective.validate_python(objective), _files.validate_python(files or {})
    model.check(names, shipped)
    model.measured(shipped)
    integer = integer or (False,) * len(names)
    job = settings.pop("job", f"job-{next(_numbers)}")
    return Task(job, model.model_dump(mode="json"), names, integer, shipped, **settings)


def python_task(source, files=None, args=None, **settings):
    objective = {"type": "python", "function": "model:f", "args": args or {}}
    return make_task(objective, {"model.py": source, **(files or {})}, **settings)


def shell_task(script, files=None, settings=None, **objective):
    run = ["sh", "-c", script, "sh"]
    return make_task({"type": "command", "run": run, **objective}, files, **(settings or {}))


def hanging(report):
    """The folder and the processes of HANG, once it hangs."""
    until(report.exists)
    folder, *pids = report.read_text().splitlines()
    return folder, [int(pid) for pid in pids]


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def gone(folder, pids):
    return not any(map(alive, pids)) and not os.path.exists(folder)


def hanging_objective(kind, report):
    """The objective that runs HANG, shipped as model.py, on the variable `a`."""
    if kind == "python":
        return {"function": "model:f", "args": {"report": str(report)}}
    return {"run": [sys.executable, "model.py", "{{a}}", str(report)]}


def evaluate(task, x, **request):
    return runs.evaluate(task, Request([float(each) for each in x], **request))
