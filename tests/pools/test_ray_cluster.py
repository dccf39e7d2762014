"""The Ray pool on a real cluster."""

import pytest

from nmservice.pools.ray import pool as ray_pool
from nmservice.pools.ray.pool import RayPool
from tests.faults.clusters import AUTHENTICATION, Cluster, named
from tests.pools.test_contract import PoolThatOutlives, Trial, new_name
from tests.servers import alive, until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    with Cluster() as cluster, pytest.MonkeyPatch.context() as patch:
        for name, value in AUTHENTICATION.items():
            patch.setenv(name, value)
        cluster.start_head()
        cluster.add_node(2)
        yield cluster


@pytest.fixture(scope="module")
def another(cluster):
    def another():
        pool = RayPool(address=cluster.address)
        until(lambda: pool.wait(0.02) or any("CPU" in node for node in pool.nodes))
        return pool

    return another


@pytest.fixture(scope="module")
def pool(another):
    with another() as pool:
        yield pool


class TestRayPool(PoolThatOutlives):
    pass


def holders(cluster):
    return set(filter(alive, named(cluster.head.processes(), "ray::Holder")))


def test_a_named_run_outlives_a_driver_that_is_killed(pool, tmp_path):
    trial = Trial(pool, tmp_path)
    order = trial.start(100, name := new_name())
    trial.processes(100)
    pool._child._process.kill()
    until(lambda: trial.listen() or pool.failures)
    trial.go()
    assert (trial.result(order).f, len(trial.starts(100))) == (200, 1)
    pool.discard(name)


def test_a_run_that_nobody_collects_ends_and_so_does_its_holder(
    cluster, another, tmp_path, monkeypatch
):
    monkeypatch.setattr(ray_pool, "UNCOLLECTED_SECONDS", 2)
    others = holders(cluster)
    with another() as pool:
        trial = Trial(pool, tmp_path)
        trial.start(200, new_name())
        processes, began = trial.processes(200), pool.now()
        until(lambda: trial.listen() or pool.now() > began + 4)
        assert all(map(alive, processes)), "a run that is asked after goes on"
        (holder,) = holders(cluster) - others
    until(lambda: not any(map(alive, [*processes, holder])))


def test_the_runs_of_a_holder_that_dies_are_lost_and_the_next_get_a_new_one(
    cluster, pool, tmp_path
):
    trial = Trial(pool, tmp_path)
    order = trial.start(200, new_name())
    processes = trial.processes(200)
    for holder in holders(cluster):
        holder.kill()
    assert trial.result(order).cause.startswith("ActorDiedError")
    trial.gone(processes)
    order = trial.start(1, name := new_name())
    assert trial.result(order).f == 2
    pool.discard(name)
