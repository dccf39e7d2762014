"""The process pool, and how a pool is picked."""

import os
import sys

import pytest

from nmservice.pools import process
from nmservice.pools.base import Lost
from nmservice.pools.cpus import usable_cpus
from nmservice.pools.factory import open_pool
from nmservice.pools.process import ProcessPool
from nmservice.pools.ray import pool as ray_pool
from tests.pools.test_contract import PoolThatStops, Trial
from tests.servers import alive


@pytest.fixture(scope="module")
def pool():
    with ProcessPool(2) as pool:
        yield pool


class TestProcessPool(PoolThatStops):
    pass


def test_processes_are_used_again_and_all_have_ended_after_close(tmp_path):
    with ProcessPool(2) as pool:
        trial = Trial(pool, tmp_path)
        trial.start(200)
        for x in 1, 2:
            trial.result(trial.start(x))
        processes = trial.processes(200) + trial.processes(1)
        assert trial.starts(1) == trial.starts(2)
    assert not any(map(alive, processes))


def test_a_run_whose_process_cannot_start_is_given_back(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "RETRY_SECONDS", 0)
    with ProcessPool(1) as pool:
        trial = Trial(pool, tmp_path)
        with monkeypatch.context() as broken:
            broken.setattr(sys, "executable", str(tmp_path / "absent"))
            lost = trial.result(trial.start(1))
        assert lost == Lost(pool.failures[0], began=False)
        assert lost.cause.startswith("cannot start a process: [Errno 2]")
        assert (trial.result(trial.start(1)).f, pool.failures) == (2, [])


@pytest.mark.parametrize(
    ("settings", "on_ray"),
    [
        ({}, False),
        ({"needs": {"CPU": 4}}, False),
        ({"needs": {"CPU": 1, "GPU": 1}}, True),
        ({"needs": {"CPU": 1, "licence": 1}}, True),
        ({"ray_address": "127.0.0.1:6379"}, True),
        ({"pool": "ray"}, True),
        ({"pool": "process", "needs": {"CPU": 1, "GPU": 1}}, False),
    ],
)
def test_ray_is_picked_only_if_it_is_named_or_needed(monkeypatch, settings, on_ray):
    monkeypatch.setattr(ray_pool.RayPool, "_supervise", lambda _: None)
    with open_pool(**settings) as pool:
        assert type(pool) is (ray_pool.RayPool if on_ray else ProcessPool)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pool": "dask"}, "--pool: expected one of ray, process, slurm, not 'dask'"),
        ({"pool": "process", "ray_address": "auto"}, "cannot be used with --pool process"),
        ({"sbatch": ["--nodes=2"]}, "--sbatch needs --pool slurm"),
        ({"ray_address": "ray://127.0.0.1:10001"}, "give the head's HOST:PORT"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        open_pool(**settings)


V1 = "3:memory:/docker/a\n2:cpu,cpuacct:/docker/a"


@pytest.mark.parametrize(
    ("groups", "files", "cpus"),
    [
        (None, {}, 16),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "6400000 100000"}, 16),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/user/job", {"user/cpu.max": "250000 100000", "user/job/cpu.max": "max 100000"}, 3),
        (V1, {"cpu,cpuacct/cpu.cfs_quota_us": "400", "cpu,cpuacct/cpu.cfs_period_us": "100"}, 4),
        (V1, {"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "100"}, 16),
    ],
)
def test_cpus_follow_the_affinity_and_the_containers_limit(
    tmp_path, monkeypatch, groups, files, cpus
):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cpus(tmp_path) == cpus
