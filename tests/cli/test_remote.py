"""The commands that talk to a server."""

import csv
import json
import os
import pty
import re
import signal
import subprocess
import zipfile
from contextlib import contextmanager, suppress

import pytest

from tests.client.support import EXTERNAL, ROSENBROCK, SCIPY_F, closed_port
from tests.manual import blocks
from tests.servers import until

pytestmark = pytest.mark.usefixtures("served")
MARKUP = "[/bold] [red]:smile:"
ESCAPES = "\x1b]0;title\x07\x9b2J"


def test_submit_watch_list_and_status(nmservice, job_file, served):
    id = nmservice("submit", job_file({**ROSENBROCK, "name": "banana"})).out.strip()
    code, out, _ = nmservice("watch", id[:5])
    assert code == 0
    assert "finished  159 evaluations, best 8.177661197e-10\n" in out
    assert f"  x1  {served.job(id)['best']['x'][0]!r}\n" in out
    assert nmservice("status", id, "--json").json == served.job(id)
    assert nmservice("list", "--json").json == [served.job(id)]
    assert re.search(rf"{id} +finished +tolerance +159 .* banana\n", nmservice("list").out)
    assert nmservice("list", "--status", "paused", "--json").json == []


def test_submit_with_json_prints_the_job_alone(nmservice, job_file):
    arguments = "submit", job_file(ROSENBROCK), "--json", "--idempotency-key", "k"
    first, again = nmservice(*arguments).json, nmservice(*arguments, "--wait").json
    assert (again["id"], again["best"]["f"]) == (first["id"], SCIPY_F)


def test_exit_codes_tell_the_ends_apart(nmservice, job_file, served):
    failed = nmservice("submit", job_file({"x0": [1], "objective": "1/0"}), "--wait")
    assert failed.code == 1
    assert "division by zero" in failed.out
    id = served.submit(EXTERNAL)
    assert nmservice("cancel", id).out == f"Job {id}: cancelled\n"
    assert nmservice("watch", id).code == 3
    assert nmservice("status", id).code == 0
    assert "cannot be paused" in nmservice("pause", id).refusal()
    assert nmservice("delete", id, "--json").json == {"id": id}
    assert "no job's id begins" in nmservice("status", id).refusal()
    with closed_port() as url:
        assert "nmservice serve" in nmservice("watch", id, "--url", url).refusal(4)


def test_pause_and_resume(nmservice, served):
    id = served.submit(EXTERNAL)
    assert nmservice("pause", id, "--json").json["status"] == "paused"
    assert nmservice("resume", id, "--json").json["status"] == "queued"


def test_resume_takes_a_job_further(nmservice, served):
    id = served.run({**ROSENBROCK, "stop": {"max_evaluations": 20, "target": 1}})["id"]
    assert "give a new `stop`" in nmservice("resume", id).refusal()
    assert "stop.max_evaluations" in nmservice("resume", id, "--max-evaluations", 0).refusal()
    assert "--stop takes" in nmservice("resume", id, "--stop", "target=2").refusal()
    further = "--max-evaluations", 400, "--stop", "{target: null}"
    assert nmservice("resume", id, *further, "--wait", "--json").json["best"]["f"] == SCIPY_F


def test_exports_and_the_report(nmservice, served, folder):
    id = served.run(ROSENBROCK)["id"]
    rows = csv.DictReader(nmservice("export", id).out.splitlines())
    assert [float(row["x2"]) for row in rows] == [row["x"][1] for row in served.rows(id)]
    lines = nmservice("export", id, "iterations", "--json").out
    assert list(map(json.loads, lines.splitlines())) == served.rows(id, "iterations")
    nmservice("export", id, "iterations", "-o", "steps.jsonl")
    assert (folder / "steps.jsonl").read_text() == lines
    assert "No such file" in nmservice("export", id, "-o", "missing/runs.csv").refusal()
    assert nmservice("plot", id[:6]).out == f"{id}.html\n"
    assert id in (folder / f"{id}.html").read_text()


def test_the_best_folder(nmservice, served):
    objective = {"run": ["sh", "-c", "echo {{x1}} | tee out.txt"], "keep_best": True}
    job = served.run({"x0": [1], "objective": objective, "stop": {"max_evaluations": 3}})
    with zipfile.ZipFile(nmservice("export", job["id"], "best-folder").out.strip()) as archive:
        assert float(archive.read("out.txt")) == job["best"]["f"]


@pytest.fixture
def awkward(served):
    """A running job whose name, variable, output and error hold markup or escapes."""
    variables = [{"name": "[/x]", "start": 1, "lower": 1}]
    id = served.submit({"name": MARKUP, "variables": variables, "objective": {"type": "external"}})
    points = served.http.post(f"/v1/jobs/{id}/ask", json={"count": 2}).json()["points"]
    points.sort(key=lambda point: point["x"])
    results = {"f": 1, "outputs": {ESCAPES: ESCAPES}}, {"error": f"{MARKUP}{ESCAPES}"}
    for point, result in zip(points, results, strict=True):
        told = served.http.post(f"/v1/jobs/{id}/tell", json={"id": point["id"], **result})
        told.raise_for_status()
    return id


def test_users_text_stays_text(nmservice, awkward):
    out = nmservice("status", awkward).out
    assert out.startswith(f"{MARKUP} ({awkward}): running\n")
    assert "  [/x]  1.0  at its lower bound\n" in out
    assert re.search(rf"A failure \(run \d\)\n  {re.escape(MARKUP)}", out)
    everything = out + nmservice("list").out + nmservice("status", awkward, "--json").out
    assert everything.replace("\n", "").isprintable()


@contextmanager
def on_a_terminal(*arguments):
    """The command's process, and a function that gives all that it has shown so far."""
    ours, theirs = pty.openpty()
    os.set_blocking(ours, False)
    shown = bytearray()

    def screen():
        with suppress(OSError):
            while chunk := os.read(ours, 1 << 16):
                shown.extend(chunk)
        return shown.decode(errors="replace")

    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}
    command = ["nmservice", *arguments]
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as process:
        try:
            yield process, screen
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)


def test_a_terminal_gets_a_live_display_and_ctrl_c_leaves_the_job_running(served, awkward):
    with on_a_terminal("watch", awkward) as (process, screen):
        until(lambda: "[/x]" in screen())
        process.send_signal(signal.SIGINT)
        until(lambda: screen() and process.poll() is not None)
        assert process.returncode == 130
        assert f"{MARKUP} ({awkward}): running" in screen()
        assert "\x1b[?25h" in screen()  # the cursor is back
        assert "the job goes on" in screen()
    assert served.job(awkward)["status"] == "running"


def test_an_export_to_a_terminal_holds_no_escapes(awkward):
    with on_a_terminal("export", awkward) as (process, screen):
        until(lambda: screen() and process.poll() is not None)
        assert MARKUP in screen()
        assert not set(screen()) & set("\x1b\x07\x9b")


def test_a_reader_that_leaves_early_gets_no_traceback(served):
    id = served.run(ROSENBROCK)["id"]
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as pipe:
        done = subprocess.run(["nmservice", "export", id], stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (141, b"")


def test_the_docs_run(folder):
    script = [block for block in blocks("command-line.md", "sh") if "nmservice run" not in block]
    done = subprocess.run(["bash", "-ec", "".join(script)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Not converged (max_evaluations)" in done.stdout
    assert "Converged (tolerance)" in done.stdout
    assert {".csv", ".jsonl", ".html", ".json"} <= {path.suffix for path in folder.iterdir()}
