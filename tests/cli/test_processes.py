"""`run` and the demo as real processes, on real Ray."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil

from nmservice import places
from nmservice.store.store import Store
from tests.client.support import ROSENBROCK, SCIPY_F
from tests.manual import ROOT
from tests.servers import alive, until

MODEL = """
import json, os, time
def f(x, calls):
    with open(calls, "a") as file:
        print(json.dumps(x.tolist()), file=file)
    while os.path.getsize(calls) > int(open(calls + ".limit").read()):
        time.sleep(0.02)
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
"""
RUN = [sys.executable, "-m", "nmservice", "run", "job.yaml", "--json", "--workers", "2"]


@contextmanager
def started(command):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def stored_points():
    (database,) = places.default_data_dir().glob(f"runs/*/{places.DATABASE}")
    with Store(database, coordinate=False) as store:
        (job,) = store.jobs.page().items
        return {tuple(run.x) for run in store.history.evaluations(job.id, 1000).items}


def test_run_goes_on_after_a_kill_and_after_ctrl_c(job_file, folder):
    (calls := folder / "calls").touch()
    limit = folder / "calls.limit"
    job_file(MODEL, "model.py")
    objective = {"function": "model:f", "args": {"calls": str(calls)}}
    job_file({**ROSENBROCK, "objective": objective, "files": ["model.py"]})

    def allow(size):
        """Runs hang once `calls` is this long, so that the job cannot end before its signal."""
        Path("next").write_text(str(size))
        Path("next").replace(limit)

    def called():
        return {tuple(json.loads(line)) for line in calls.read_text().splitlines()}

    stored = set()
    for number, code in (signal.SIGKILL, -9), (signal.SIGINT, 130):
        allow(1000)
        with started(RUN) as process:
            until(lambda: calls.stat().st_size > 1000 or process.poll() is not None)
            descendants = psutil.Process(process.pid).children(recursive=True)
            # A terminal sends Ctrl-C to the whole group.
            (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
            out, err = process.communicate(timeout=60)
        assert (process.returncode, out, "Traceback" in err) == (code, "", False), err
        assert ("same command again" in err) == (number != signal.SIGKILL)
        until(lambda: not any(map(alive, descendants)), 30)  # noqa: B023
        assert not stored & called()
        assert stored < (stored := stored_points())
        calls.write_text("")

    allow(10**9)
    with started(RUN) as process:
        out, err = process.communicate()
    job = json.loads(out)
    assert f"going on, with {len(stored)} stored runs" in err
    assert (process.returncode, job["progress"]["evaluations"], job["best"]["f"]) == (
        0,
        159,
        SCIPY_F,
    )
    assert not stored & called()


def test_the_demo_prints_the_fit_and_leaves_nothing_running(monkeypatch):
    monkeypatch.setenv("NMSERVICE_DATABASE", "meant for another server")
    with started([sys.executable, ROOT / "examples/lynx-hare/demo.py"]) as process:
        assert process.stdout.readline().startswith("nmservice is at http://127.0.0.1:")
        descendants = psutil.Process(process.pid).children(recursive=True)
        out, err = process.communicate()
    assert process.returncode == 0, err
    assert "evaluations, best 2.0" in err
    figures = re.findall(r"(?m)  ([\d.]+)$", out)
    assert figures == ["0.5402", "0.02717", "0.7964", "0.02369", "34.60", "5.845", "2.01866"]
    assert not any(map(alive, descendants))
