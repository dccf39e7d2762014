"""Simulators that hang, crash or clash, through the real service."""

import signal
from contextlib import suppress

import psutil
import pytest

from tests.servers import Server, until
from tests.worker.tasks import HANG, gone, hanging, hanging_objective

kinds = pytest.mark.parametrize("kind", ["python", "command"])
PROMISED_SECONDS = 2
"""From a time-out, a cancel or a kill until nothing of the run is left."""


def hanging_job(kind, report, **evaluation):
    return {
        "variables": [{"name": "a", "start": 1, "step": 0.5}],
        "objective": hanging_objective(kind, report),
        "files": {"model.py": HANG},
        "stop": {"target": 1e-6},
        "evaluation": {"lookahead": False, "max_parallel": 1, **evaluation},
    }


@kinds
def test_a_hang_times_out_and_the_job_finishes(server, kind, tmp_path):
    id = server.submit(hanging_job(kind, tmp_path / "report", timeout=1.5))
    left = hanging(tmp_path / "report")
    until(lambda: gone(*left), 1.5 + PROMISED_SECONDS)
    assert server.wait(id)["stop"]["reason"] == "target"
    (row,) = [row for row in server.rows(id) if row["status"] != "ok"]
    assert (row["x"], row["status"]) == ([1], "timeout")
    assert row["error"].startswith("timed out after 1.5 s\n--- stdout ---\nmeshing")


@kinds
def test_cancel_leaves_nothing(server, kind, tmp_path):
    id = server.submit(hanging_job(kind, tmp_path / "report"))
    left = hanging(tmp_path / "report")
    server.http.post(f"/v1/jobs/{id}/cancel").raise_for_status()
    until(lambda: gone(*left), PROMISED_SECONDS)
    assert server.wait(id)["status"] == "cancelled"


def busy_workers(server):
    for process in server.descendants():
        with suppress(psutil.Error):
            if "".join(process.cmdline()).startswith("ray::Slot."):
                yield process


@kinds
def test_a_killed_worker_leaves_nothing_and_its_point_is_run_again(server, kind, tmp_path):
    id = server.submit(hanging_job(kind, tmp_path / "report"))
    left = hanging(tmp_path / "report")
    (worker,) = until(lambda: len(busy := list(busy_workers(server))) == 1 and busy)
    worker.kill()
    until(lambda: gone(*left), PROMISED_SECONDS)
    job = server.wait(id)
    assert (job["stop"]["reason"], job["progress"]["failed"]) == ("target", 0)
    assert [row["f"] for row in server.rows(id) if row["x"] == [1]] == [1]


@pytest.mark.slow
def test_a_killed_server_leaves_nothing(tmp_path):
    with Server(tmp_path / "server", workers=1) as server:
        server.start().submit(hanging_job("command", tmp_path / "report"))
        left = hanging(tmp_path / "report")
        server.stop(signal.SIGKILL)
        until(lambda: gone(*left), PROMISED_SECONDS)


def test_two_jobs_never_see_each_others_model(server):
    source = "def f(x):\n import model\n return {'f': (x[0] - model.N) ** 2, 'n': model.N}\nN = "
    job = {"x0": [0], "objective": {"type": "python", "function": "model:f"}}
    ids = {n: server.submit(job | {"files": {"model.py": f"{source}{n}"}}) for n in range(1, 5)}
    for n, id in ids.items():
        assert server.wait(id)["best"]["x"] == pytest.approx([n], abs=1e-3)
        assert {row["outputs"]["n"] for row in server.rows(id)} == {n}


def test_a_segfault_is_one_failed_evaluation_with_its_evidence(server):
    source = "import ctypes\ndef f(x):\n return ctypes.string_at(0) if x[0] == 1 else x[0] ** 2"
    job = server.run({"x0": [1], "objective": {"function": "m:f"}, "files": {"m.py": source}})
    assert job["best"]["x"] == pytest.approx([0], abs=1e-3)
    (row,) = [row for row in server.rows(job["id"]) if row["status"] != "ok"]
    assert "killed by SIGSEGV" in row["error"]
    assert 'm.py", line 3 in f' in row["error"]


def test_a_simulator_that_cannot_run_fails_the_job_with_the_cause(server):
    objective = {"type": "command", "run": ["sh", "-c", "echo 'no licence' >&2; exit 7"]}
    job = server.run({"x0": [1], "objective": objective})
    assert job["status"] == "failed"
    assert "exit status 7: no licence" in job["stop"]["message"]


def test_the_servers_secrets_are_not_in_a_simulators_environment(server):
    source = "import os\ndef f(x): return {'f': 0, 'environment': dict(os.environ)}"
    spec = {"x0": [1], "objective": {"function": "m:f"}, "files": {"m.py": source}}
    job = server.run(spec | {"stop": {"max_evaluations": 1}, "evaluation": {"cpus": 2}})
    seen = job["best"]["outputs"]["environment"]
    assert server.token not in str(seen)
    assert not [name for name in seen if name.startswith(("NMSERVICE_", "RAY_AUTH"))]
    assert (seen["HOME"], seen["OPENBLAS_NUM_THREADS"]) == (server.env["HOME"], "2")


@pytest.mark.parametrize("name", ["../x", "/x"])
def test_a_file_name_that_leaves_the_folder_is_refused(server, name):
    spec = {"x0": [1], "objective": "x1", "files": {name: "text"}}
    response = server.http.post("/v1/jobs", json=spec)
    assert response.status_code == 422
    assert f"the file name '{name}' must" in response.text
