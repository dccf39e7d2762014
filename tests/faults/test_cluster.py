"""Servers that share a PostgreSQL database and a Ray cluster of several nodes."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from nmservice import curve_fit, minimize
from nmservice.server import serve
from tests.faults.clusters import AUTHENTICATION, Cluster, Team
from tests.faults.outliving import RunsOutliveTheServer
from tests.faults.soak import Soak
from tests.faults.trials import EXPRESSION, SEARCH, result
from tests.servers import until


@pytest.fixture(scope="module")
def lasting(tmp_path_factory, postgres):
    folder, database = tmp_path_factory.mktemp("team"), postgres.new_database()
    with (
        Cluster() as cluster,
        cluster.server(folder / "one", "--database", database) as one,
        cluster.server(folder / "two", "--database", database) as two,
    ):
        cluster.start_head()
        one.start(ready=False)
        yield Team(cluster, database, (one, two))


@pytest.fixture
def team(lasting):
    """Tests take turns with one cluster, which saves starts."""
    lasting.mend()
    return lasting


class TestLongRuns(RunsOutliveTheServer):
    @pytest.fixture
    def server_on_pool(self, team):
        return team.cluster.server

    @pytest.fixture
    def pool_is_empty(self, team):
        return lambda: not any(node.busy_workers() for node in team.cluster.nodes)


def lost_runs(server):
    lines = dict(line.rsplit(" ", 1) for line in server.http.get("/metrics").text.splitlines())
    return float(lines['nmservice_runs_total{outcome="lost"}'])


@pytest.mark.slow
def test_minimize_and_run_join_the_cluster(team, tmp_path, monkeypatch):
    for name, text in AUTHENTICATION.items():
        monkeypatch.setenv(name, text)
    nodes = str(team.cluster.python)

    def where(x):
        return {"f": (x[0] - 1) ** 2, "python": sys.executable}

    found = minimize(where, [0], ray_address=team.cluster.address)
    assert (found.success, found.outputs) == (True, {"python": nodes})
    slope, _ = curve_fit(lambda t, a: a * t, [1, 2], [3, 6.5], ray_address=team.cluster.address)
    assert slope == pytest.approx([3.2])

    (tmp_path / "m.py").write_text("import sys\nf = lambda x: {'f': 1, 'python': sys.executable}")
    job = {"x0": [0], "objective": {"function": "m:f"}, "files": ["m.py"], "stop": {"target": 1}}
    (tmp_path / "job.yaml").write_text(json.dumps(job))
    command = [sys.executable, "-m", "nmservice", "run", tmp_path / "job.yaml", "--json"]
    command += ["--ray-address", team.cluster.address, "--data-dir", tmp_path]
    assert json.loads(subprocess.check_output(command))["best"]["outputs"] == {"python": nodes}


def test_nodes_need_only_ray_and_numpy(team):
    source = (
        "from importlib.util import find_spec\n"
        "def f(x):\n"
        "    found = [n for n in ('nmservice', 'pydantic', 'numpy') if find_spec(n)]\n"
        "    return {'f': float(open('value.txt').read()), 'found': found}"
    )
    job = {"x0": [0], "stop": {"max_evaluations": 1}, "files": {"m.py": source, "value.txt": "7"}}
    best = team.active.run(job | {"objective": {"function": "m:f"}})["best"]
    assert (best["f"], best["outputs"]) == (7, {"found": ["numpy"]})
    command = {"type": "command", "run": ["cat", "value.txt"]}
    assert team.active.run(job | {"objective": command})["best"]["f"] == 7


def test_the_autoscaler_is_asked_for_needed_points_only(team, tmp_path):
    server, gate = team.active, tmp_path / "gate"
    source = f"""
import os, time
def f(x):
    time.sleep(0.3)
    while os.path.exists({str(gate)!r}):
        time.sleep(0.02)
    return x @ x
"""
    job = {"objective": {"function": "m:f"}, "files": {"m.py": source}}
    with team.cluster.demand() as demand:
        gate.touch()
        wide = server.submit(job | {"x0": [1] * 9, "evaluation": {"cpus": 0.5}})
        until(lambda: demand() == [{"CPU": 0.5}] * 10)  # the first simplex, of which 4 fit
        server.http.post(f"/v1/jobs/{wide}/cancel").raise_for_status()
        until(lambda: demand() == [])

        gate.unlink()
        narrow = server.submit(job | {"x0": [1, 1], "stop": {"x_tolerance": 0, "f_tolerance": 0}})

        def held_with_a_guess():
            until(lambda: server.http.get("/v1/cluster").json()["guesses"])
            gate.touch()
            with suppress(AssertionError):
                team.expect(server, seconds=1, guesses=1, busy=2)
                return until(lambda: demand() == [{"CPU": 1}], 3)
            gate.unlink()
            return False

        until(held_with_a_guess, 60)
        server.http.post(f"/v1/jobs/{narrow}/cancel").raise_for_status()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
def test_a_server_takes_its_demand_with_it(team, number):
    team.standby.stop()
    job = {"x0": [1], "objective": "x1", "evaluation": {"resources": {"licence": 1}}}
    with team.cluster.demand() as demand:
        id = team.active.submit(job)
        until(lambda: demand() == [{"CPU": 1, "licence": 1}] * 2)
        team.active.stop(number)
        until(lambda: demand() == [])
    team.active.start().http.post(f"/v1/jobs/{id}/cancel").raise_for_status()


@pytest.mark.slow
def test_a_wrong_ray_token_is_named_in_the_log(team, tmp_path):
    with team.cluster.server(tmp_path) as server:
        server.env["RAY_AUTH_TOKEN"] = "a-mistyped-token"
        server.start(ready=False)
        until(lambda: "Authentication token is missing or incorrect" in server.log.read_text())
        assert "Traceback" not in server.log.read_text()


def test_a_worker_is_killed(team, submit_trial):
    trial, lost = submit_trial(team.active), lost_runs(team.active)
    trial.hold()
    for worker in team.cluster.busy_node().busy_workers():
        worker.kill()
    until(lambda: lost_runs(team.active) > lost)
    trial.note_stored(team.database)
    trial.finish(team.active)


@pytest.mark.slow
def test_a_node_is_killed_and_another_comes(team, submit_trial):
    trial = submit_trial(team.active)
    trial.hold()
    team.cluster.remove(team.cluster.busy_node())
    trial.note_stored(team.database)
    team.expect(team.active, nodes=2, slots=1)
    trial.go_on()
    team.mend()
    trial.finish(team.active)


@pytest.mark.slow
def test_a_job_waits_while_there_is_no_node(team, submit_trial):
    trial = submit_trial(team.active)
    trial.hold()
    for node in list(team.cluster.nodes):
        node.send(signal.SIGTERM)  # as an autoscaler or a batch system does
    until(lambda: "No node has" in (team.active.job(trial.id)["waiting"] or ""))
    for node in list(team.cluster.nodes):
        team.cluster.remove(node)
    team.mend()
    trial.finish(team.active)


@pytest.mark.slow
def test_a_node_is_frozen(team, submit_trial):
    trial = submit_trial(team.active)
    trial.hold()
    frozen = team.cluster.busy_node()
    frozen.send(signal.SIGSTOP)
    try:
        trial.note_stored(team.database)
        trial.finish(team.active)
    finally:
        team.cluster.remove(frozen)
    team.expect(team.active, nodes=2)


@pytest.mark.slow
def test_a_run_that_was_sent_to_a_frozen_node_holds_up_no_later_run(tmp_path):
    """Ray waits minutes for that node to lend a worker, even once it is known to be dead."""
    job = {"x0": [1], "objective": "x1^2", "stop": {"max_evaluations": 1}}
    with Cluster() as cluster, cluster.server(tmp_path) as server:
        cluster.env |= {
            "RAY_health_check_failure_threshold": "1",
            "RAY_health_check_timeout_ms": "5000",
        }
        cluster.start_head()
        frozen = cluster.add_node()
        server.start()
        server.run(job)  # so that the driver is connected to the node
        frozen.send(signal.SIGSTOP)
        waiting = server.submit(job | {"x0": [2], "evaluation": {"cpus": 0.5}})  # on a new worker
        Team.expect(server, nodes=1)
        cluster.add_node()
        assert server.wait(waiting)["best"]["f"] == 4
        assert lost_runs(server) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("crash", [True, False])
def test_postgresql_is_restarted(team, submit_trial, postgres, crash):
    server, trial = team.active, submit_trial(team.active)
    trial.go_on()
    trial.note_stored(team.database)
    postgres.stop(crash)
    try:
        trial.release()
        assert server.http.get("/healthz").status_code == 200
        assert server.http.get("/readyz").status_code == 503
        assert server.http.get(f"/v1/jobs/{trial.id}").status_code == 503
        until(lambda: "nmservice_database_up 0" in server.http.get("/metrics").text)
    finally:
        postgres.start()
    trial.finish(server)


@pytest.mark.slow
def test_the_active_server_is_killed(team, submit_trial, unbroken):
    team.start_standby()
    trial = submit_trial(team.standby)  # a standby serves the whole API
    trial.go_on()
    team.active.process.kill()
    team.await_take_over()
    team.standby.stop()
    trial.note_stored(team.database)
    trial.finish(team.active)


@pytest.mark.slow
def test_a_server_that_is_stopped_hands_over_at_once(team, submit_trial):
    team.start_standby()
    trial = submit_trial(team.active)
    trial.hold()
    assert team.active.stop() == 0
    team.expect(team.standby, seconds=5, active=True)
    team.await_take_over()
    trial.finish(team.active)


@pytest.mark.slow
def test_a_frozen_server_is_deposed_and_then_stands_by(team, submit_trial):
    team.start_standby()
    trial, frozen = submit_trial(team.active), team.active
    trial.go_on()
    frozen.process.send_signal(signal.SIGSTOP)
    try:
        team.await_take_over()
        trial.go_on()
    finally:
        frozen.process.send_signal(signal.SIGCONT)  # with outcomes in hand that it has not stored
    team.expect(frozen, active=False, busy=0)
    trial.note_stored(team.database)
    trial.finish(frozen)


@pytest.mark.slow
def test_the_head_is_restarted(team, submit_trial, unbroken):
    server, trial = team.active, submit_trial(team.active)
    trial.hold()
    team.cluster.head.kill()
    until(lambda: server.http.get("/readyz").status_code == 503)
    assert server.job(trial.id)["status"] == "running"
    meanwhile = server.submit(SEARCH | {"objective": EXPRESSION})
    trial.note_stored(team.database)
    team.cluster.stop()  # a new head knows none of the old nodes, so they must be started again
    team.cluster.start_head()
    team.mend()
    trial.finish(server)
    assert result(server, meanwhile) == unbroken


@pytest.mark.parametrize(
    ("jobs", "kills"),
    [(9, 3), pytest.param(200, 50, marks=[pytest.mark.slow, pytest.mark.timeout(3600)])],
)
def test_random_kills_lose_nothing(team, postgres, api, tmp_path, jobs, kills):
    soak = Soak(team, postgres, tmp_path / "log", seed=int(os.environ.get("SOAK_SEED", 1)))
    soak.run(jobs, kills)
    assert (len(soak.accepted), len(soak.kills)) == (jobs, kills)
    for id, spec in soak.accepted.items():
        spec["objective"]["args"] |= {"log": os.devnull, "seconds": 0}
        steered = result(team.active, id)
        steered["stop"]["message"] = steered["stop"]["message"].partition(" A test ran")[0]
        assert steered == result(api, api.submit(spec))
    for id, source in soak.renamed.items():
        assert team.active.wait(id)["best"]["f"] <= source["best"]["f"]
    for id, points in soak.corrected.items():
        fit = team.active.wait(id)
        assert (fit["stop"]["converged"], fit["best"]["x"]) == (True, pytest.approx([1, 2], 1e-3))
        assert points and points <= soak.valid_points(id)
    assert (soak.steered.total(), soak.setbacks) == (3 * kills, [])
    assert soak.lost() == soak.repeated() == set()
    assert postgres.execute("SELECT id FROM jobs WHERE ended_at IS NULL", team.database) == []


def test_the_api_answers_while_ray_is_away(tmp_path):
    with Cluster() as headless, headless.server(tmp_path).start(ready=False) as server:
        id = server.submit(SEARCH | {"objective": EXPRESSION})
        until(lambda: server.job(id)["waiting"] == "Waiting for Ray.")
        assert server.http.get("/readyz").status_code == 503
        until(lambda: f"cannot reach Ray's head at {headless.address}" in server.log.read_text())
        assert server.stop() == 0


@pytest.mark.parametrize("address", ["ray://head:10001", "head", "head:0", "head:99999", "local"])
def test_a_bad_address_is_refused(tmp_path, address):
    with pytest.raises(OSError, match="give the head's HOST:PORT"):
        serve(tmp_path, ray_address=address)
