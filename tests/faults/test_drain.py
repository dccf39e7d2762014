"""`serve --drain`, on the pools whose runs end with the server."""

import signal

import pytest

from nmservice import places
from nmservice.store.store import Store
from tests.faults.trials import LongRuns
from tests.servers import Server, alive, until


@pytest.fixture
def runs(tmp_path):
    return LongRuns(tmp_path / "runs")


def stored(server, id):
    with Store(server.data_dir / places.DATABASE, coordinate=False) as store:
        return [row.x for row in store.history.evaluations(id).items]


def begin_to_drain(server):
    server.process.terminate()
    until(lambda: server.http.get("/readyz").json().get("detail") == "the server is stopping")


@pytest.mark.parametrize("pool", ["process", pytest.param("ray", marks=pytest.mark.slow)])
def test_runs_under_way_are_stored_and_no_more_begin(tmp_path, runs, pool):
    with Server(tmp_path, "--pool", pool, "--drain", "inf", workers=2).start() as server:
        id = server.submit(runs.job())
        first, second = runs.under_way(2)
        begin_to_drain(server)
        runs.end(first)
        until(lambda: server.job(id)["progress"]["runs"] == 1)
        until(lambda: server.http.get("/v1/cluster").json()["busy"] == 1)
        runs.end(second)
        assert server.process.wait(60) == 0
    assert stored(server, id) == [run["x"] for run in runs.begun()]


@pytest.mark.slow
@pytest.mark.parametrize("end", ["the time is up", "a second SIGTERM", "Ctrl-C"])
def test_a_drain_is_cut_short(tmp_path, runs, end):
    seconds = "1" if end == "the time is up" else "600"
    with Server(tmp_path, "--pool", "process", "--drain", seconds, workers=2).start() as server:
        id = server.submit(runs.job())
        processes = runs.under_way(2)
        if end == "a second SIGTERM":
            begin_to_drain(server)
        assert server.stop(signal.SIGINT if end == "Ctrl-C" else signal.SIGTERM) == 0
    assert (stored(server, id), any(map(alive, processes))) == ([], False)
    assert ("runs are still under way" in server.log.read_text()) == (end == "the time is up")
