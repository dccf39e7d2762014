"""How the pool supervises its driver. A stand-in driver brings on each fault at will."""

import sys
import time

import pytest

from nmservice.pools.base import Lost, Order
from nmservice.pools.ray import pool as ray_pool
from nmservice.pools.ray.pool import RayPool
from nmworker.task import Request, Task
from tests.servers import until

NODES = [{"CPU": 2}]
TASK = Task("job", {}, ("x",), (False,))
DRIVER = f"""#!{sys.executable}
import sys
from multiprocessing.connection import Connection

server, heard = Connection(int(sys.argv[3])), []
server.send(("nodes", {NODES}))
while True:
    name, subject, *_ = server.recv()
    heard.append(name)
    if name == "start" and subject.job == "crash":
        raise ConnectionError("the head has gone")
    if name == "start" and subject.request.x:
        server.send(("ended", subject.id, heard))
    if name == "discard" and subject == "confirmed":
        server.send(("discarded", subject))
"""


def order(id, x=(1.0,), job="job", name=None):
    """The stand-in answers with the names of all messages so far, unless `x` is empty."""
    return Order(id, job, Request(list(x), id), {"CPU": 1}, name)


def come_up(pool):
    until(lambda: pool.wait(0.01) or pool.nodes)
    assert pool.nodes == NODES


def ended(pool):
    return until(lambda: pool.wait(0.01))


@pytest.fixture
def program(tmp_path, monkeypatch):
    path = tmp_path / "driver"
    path.write_text(DRIVER)
    path.chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(path))
    monkeypatch.setattr(ray_pool, "AWAY_SECONDS", 1000)
    return path


@pytest.fixture
def pool(program):
    with RayPool(address="127.0.0.1:1") as pool:
        come_up(pool)
        yield pool


def test_files_are_shipped_once_until_the_job_is_forgotten(pool):
    pool.forget("job")
    pool.start(order(1, x=()), TASK)
    pool.start(order(2, x=()), TASK)
    pool.forget("job")
    pool.start(order(3), TASK)
    assert ended(pool) == [(3, ["ship", "start", "start", "forget", "ship", "start"])]


def test_the_outcome_of_a_stopped_run_is_dropped(pool):
    pool.start(order(1), TASK)
    pool.stop(1)
    pool.stop(1)
    pool.start(order(2), TASK)
    assert ended(pool) == [(2, ["ship", "start", "leave", "start"])]


def test_demand_is_sent_when_it_changes_or_has_grown_old(pool, monkeypatch):
    for wanted in NODES, NODES, [], []:
        pool.demand(wanted)
    monkeypatch.setattr(ray_pool, "DEMAND_SECONDS", -1)
    pool.demand([])
    pool.start(order(1), TASK)
    assert ended(pool) == [(1, ["demand"] * 3 + ["ship", "start"])]


def test_a_driver_that_dies_loses_its_runs_and_is_replaced(pool):
    pool.start(order(1, job="crash"), TASK)
    assert ended(pool) == [(1, Lost("Ray was lost: its driver has ended"))]
    come_up(pool)
    assert pool.failures == []
    pool.start(order(2), TASK)
    assert ended(pool) == [(2, ["ship", "start"])]


def test_a_new_driver_takes_over_named_runs_and_unconfirmed_discards(pool, monkeypatch):
    monkeypatch.setattr(ray_pool, "DISCARD_SECONDS", 0)
    for name in "confirmed", "unconfirmed":
        pool.discard(name)
    for id in 1, 2:
        pool.start(order(id, x=(), name=f"run-{id}"), TASK)
    pool.leave(2)
    pool.start(order(3, job="crash"), TASK)
    assert ended(pool) == [(3, Lost("Ray was lost: its driver has ended"))]
    come_up(pool)
    pool.start(order(4), TASK)
    assert ended(pool) == [(4, ["discard", "adopt", "ship", "start"])]


def test_a_driver_may_take_long_to_start_but_not_for_ever(program, monkeypatch):
    program.write_text(DRIVER.replace("server.send((", "server.recv(); ((", 1))
    monkeypatch.setattr(ray_pool, "DEAD_SECONDS", 0)
    with RayPool(1) as pool:
        assert (pool.wait(0), pool.failures) == ([], [])
        monkeypatch.setattr(ray_pool, "START_SECONDS", 0)
        assert (pool.wait(0), pool.failures) == ([], ["it has not answered for 0 s"])


def test_a_dead_drivers_last_words_are_kept_without_the_stack(program):
    program.write_text(DRIVER.replace("server.send((", "server.send(1 / 0, (", 1))
    with RayPool(1) as pool:
        until(lambda: pool.wait(0.01) or pool.failures)
        assert pool.failures[0] == "its driver has ended\nZeroDivisionError: division by zero"


def test_a_silent_driver_gets_no_new_runs_and_then_is_replaced(pool, monkeypatch):
    pool.start(order(1, x=()), TASK)
    monkeypatch.setattr(ray_pool, "AWAY_SECONDS", 0)
    assert (pool.wait(0), pool.nodes, pool.failures) == ([], [], [])
    monkeypatch.setattr(ray_pool, "DEAD_SECONDS", 0)
    assert pool.wait(0) == [(1, Lost("Ray was lost: it has not answered for 0 s"))]


def test_a_driver_that_cannot_start_is_tried_again_after_a_pause(program, monkeypatch):
    program.chmod(0o600)
    monkeypatch.setattr(ray_pool, "RETRY_SECONDS", (0, 1000))
    with RayPool(1) as pool:
        pool.start(order(1), TASK)
        assert pool.wait(0) == [(1, Lost("Ray is away", began=False))]
        pool.wait(0)
        assert len(pool.failures) == 2
        assert pool.failures[0].startswith("its driver cannot be started: [Errno 13]")
        program.chmod(0o700)
        now = time.monotonic
        monkeypatch.setattr(time, "monotonic", lambda: now() + 1000)
        come_up(pool)
