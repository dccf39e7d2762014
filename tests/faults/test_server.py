"""One server with its own Ray and SQLite, as it runs with no set-up."""

import ipaddress
import resource
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.faults.clusters import named
from tests.faults.trials import EXPRESSION, SEARCH, result
from tests.servers import Server, alive, until

FEW_SECONDS = 10
"""Generous, for a loaded machine."""


@pytest.fixture(scope="module")
def temporary():
    with tempfile.TemporaryDirectory(prefix="nm-", dir="/tmp") as folder:
        yield Path(folder)


@pytest.fixture(scope="module")
def lasting(tmp_path_factory, temporary):
    folder = tmp_path_factory.mktemp("server")
    with Server(folder, workers=2, env={"TMPDIR": str(temporary)}) as server:
        yield server


@pytest.fixture
def server(lasting):
    """Tests take turns with one data folder, which saves starts."""
    return lasting if lasting.process else lasting.start()


def database(server):
    return server.data_dir / "nmservice.db"


def test_ray_listens_on_loopback_only(server):
    processes = [psutil.Process(server.process.pid), *server.descendants()]
    sockets = [socket for process in processes for socket in process.net_connections()]
    assert len([socket for socket in sockets if socket.status == psutil.CONN_LISTEN]) >= 5
    for host in {end.ip for socket in sockets for end in (socket.laddr, socket.raddr) if end}:
        assert ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback


def test_a_second_server_refuses_to_start(server):
    command = [sys.executable, "-m", "nmservice", "serve", "--port", "0"]
    command += ["--data-dir", server.data_dir]
    second = subprocess.run(command, env=server.env, capture_output=True, text=True, timeout=60)
    assert second.returncode == 1
    assert f"another nmservice process is using {database(server)}" in second.stderr
    assert server.ready()


def test_on_a_full_disk_submissions_get_503_and_jobs_wait(server, submit_trial):
    trial = submit_trial(server)
    trial.hold()
    room = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (0, room[1]))  # every write fails
    try:
        trial.release()
        until(lambda: not server.ready())
        refused = server.http.post("/v1/jobs", json=SEARCH | {"objective": EXPRESSION})
        assert (refused.status_code, refused.headers["Retry-After"]) == (503, "2")
        assert server.job(trial.id)["status"] == "running"
        trial.note_stored(database(server))
    finally:
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, room)
    trial.finish(server)
    assert server.ready()


@pytest.mark.parametrize(
    "number",
    [signal.SIGKILL, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)],
    ids=lambda number: number.name,
)
def test_a_run_that_is_killed_from_outside_is_run_again(server, submit_trial, number):
    trial = submit_trial(server)
    trial.hold().send_signal(number)
    trial.finish(server)


def test_a_point_that_always_gets_its_run_killed_fails_in_the_end(server):
    objective = {"type": "command", "run": ["sh", "-c", "kill -KILL $$"]}
    job = server.run({"x0": [1], "objective": objective, "stop": {"max_evaluations": 1}})
    (row,) = server.rows(job["id"])
    assert row["status"] == "failed"
    assert "5 times: the command was killed by SIGKILL" in row["error"]


@pytest.mark.parametrize("kills", [2, pytest.param(6, marks=pytest.mark.slow)])
def test_a_killed_server_goes_on_to_the_unbroken_result(
    server, submit_trial, unbroken, temporary, kills
):
    trial, accepted, stored = submit_trial(server), [], [0]
    for _ in range(kills):
        trial.go_on()
        accepted.append(server.submit(SEARCH | {"objective": EXPRESSION}))
        server.stop(signal.SIGKILL)  # fails if any of Ray's processes lives on
        stored.append(trial.note_stored(database(server)))
        until(lambda: not any(temporary.iterdir()), FEW_SECONDS)
        server.start()
    assert stored == sorted(set(stored))
    trial.finish(server)
    assert [result(server, id) for id in accepted] == [unbroken] * kills


@pytest.mark.slow
@pytest.mark.parametrize("part", ["raylet", "gcs_server", "driver"])
def test_ray_is_started_again_when_a_part_of_it_dies(server, submit_trial, part):
    trial = submit_trial(server)
    trial.hold()
    old = server.descendants()
    (victim,) = (
        psutil.Process(server.process.pid).children()[:1] if part == "driver" else named(old, part)
    )
    victim.kill()
    until(lambda: not any(map(alive, named(old, "ray"))))
    trial.finish(server)


@pytest.mark.slow
def test_what_a_power_cut_leaves_is_removed_at_the_next_start(server, submit_trial, temporary):
    trial = submit_trial(server)
    trial.go_on()
    everything = [psutil.Process(server.process.pid), *server.descendants()]
    for number in signal.SIGSTOP, signal.SIGKILL:
        for process in everything:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)
    server.process.wait()
    server.stop()
    trial.note_stored(database(server))
    (left,) = temporary.glob("nm????????")
    trial.finish(server.start())
    assert not left.exists()


@pytest.mark.parametrize(
    "number",
    [pytest.param(signal.SIGINT, marks=pytest.mark.slow), signal.SIGTERM],
    ids=lambda number: number.name,
)
def test_a_signal_stops_it_cleanly(server, submit_trial, temporary, number):
    trial = submit_trial(server)
    left = [trial.hold(), *server.descendants()]
    with server.http.stream("GET", f"/v1/jobs/{trial.id}/events"):
        logged = server.log.stat().st_size
        server.process.send_signal(number)
        assert server.process.wait(FEW_SECONDS) == 0
    server.stop()
    assert b'"level": "error"' not in server.log.read_bytes()[logged:]
    until(lambda: not any(map(alive, left)) and not any(temporary.iterdir()), FEW_SECONDS)
    trial.release()


def test_ctrl_c_while_ray_starts_leaves_nothing(tmp_path):
    with (
        tempfile.TemporaryDirectory(prefix="nm-", dir="/tmp") as folder,
        Server(tmp_path, env={"TMPDIR": folder}).start(ready=False) as server,
    ):
        until(lambda: named(server.descendants(), "gcs_server"))
        assert server.stop(signal.SIGINT) == 0
        assert not any(Path(folder).iterdir())
