"""What every pool must do.

A pool's own test file subclasses the widest of the three classes that applies, and gives it a
`pool` fixture: an open pool with at least two slots, which may last for the whole file.
"""

import itertools
import os
import signal
import threading
import uuid
from contextlib import suppress
from dataclasses import replace

import psutil
import pytest

from nmservice.pools.base import Lost, Order, Outlives
from nmworker.task import Cause, File, Outcome, Request, Task
from tests.servers import alive, until

MODEL = """
import os, pathlib, subprocess, time

def f(x, folder):
    '''Twice x. From 100 up it waits for `go`, and from 200 up it has a child meanwhile.'''
    if x[0] < 0:
        raise ValueError("too small")
    pids = [os.getpid()] + [subprocess.Popen(["sleep", "600"]).pid for _ in range(int(x[0] >= 200))]
    with open(f"{folder}/started-{x[0]:g}", "a") as log:
        print(*pids, file=log)
    while x[0] >= 100 and not os.path.exists(f"{folder}/go"):
        time.sleep(0.01)
    return {"f": 2 * x[0], "constraints": [x[0] - 1], "note": "fine"}
"""
_ids = itertools.count(1)


class Trial:
    """One job's runs on a pool. The objective reports and takes its cue through `folder`."""

    def __init__(self, pool, folder):
        objective = {"type": "python", "function": "model:f", "args": {"folder": str(folder)}}
        files = {"model.py": File(MODEL.encode())}
        self.task = Task(uuid.uuid4().hex, objective, ("x",), (False,), files)
        self.pool, self.folder, self.ended = pool, folder, {}
        until(lambda: self.listen() or pool.nodes)

    def order(self, x, name=None):
        if name is None and self.pool.outlives is Outlives.ALL:
            name = new_name()
        id = next(_ids)
        return Order(id, self.task.job, Request([float(x)], id), {"CPU": 1}, name)

    def start(self, x, name=None, **changes):
        task = replace(self.task, **changes)
        self.pool.start(order := self.order(x, name)._replace(job=task.job), task)
        return order.id

    def adopt(self, x, name):
        self.pool.adopt(order := self.order(x, name), self.task)
        return order.id

    def listen(self):
        for order, result in self.pool.wait(0.02):
            assert order not in self.ended, "a run ends once"
            self.ended[order] = result

    def result(self, order):
        until(lambda: self.listen() or order in self.ended)
        return self.ended[order]

    def starts(self, x):
        """For each start of a run at `x`, the ids of its processes."""
        with suppress(FileNotFoundError):
            lines = (self.folder / f"started-{x}").read_text().split("\n")[:-1]
            return [list(map(int, line.split())) for line in lines]
        return []

    def processes(self, x):
        """Those of the run at `x`, once it is under way."""
        return list(map(psutil.Process, until(lambda: self.listen() or self.starts(x))[-1]))

    def gone(self, processes):
        until(lambda: self.listen() or not any(map(alive, processes)))

    def go(self):
        (self.folder / "go").touch()


def new_name():
    return f"run-{uuid.uuid4().hex}"


class EveryPool:
    @pytest.fixture
    def trial(self, pool, tmp_path):
        yield (trial := Trial(pool, tmp_path))
        trial.go()
        trial.pool.forget(trial.task.job)

    def test_each_order_gets_its_own_outcome_once(self, trial):
        for pair in (1, 2), (3, 4):
            for x, order in [(x, trial.start(x)) for x in pair]:
                outcome = trial.result(order)
                assert (outcome.status, outcome.f, outcome.constraints) == ("ok", 2 * x, (x - 1,))
                assert (outcome.outputs, len(trial.starts(x))) == ({"note": "fine"}, 1)
                assert outcome.seconds > 0

    def test_an_exception_is_an_outcome_and_the_pool_goes_on(self, trial):
        outcome = trial.result(trial.start(-1))
        assert (outcome.status, outcome.cause) == ("failed", Cause.ERROR)
        assert outcome.error.startswith("ValueError: too small")
        assert trial.result(trial.start(1)).f == 2

    def test_two_runs_are_under_way_at_once(self, trial):
        def let_go():
            try:
                until(lambda: trial.starts(100) and trial.starts(101))
                together.set()
            finally:
                trial.go()

        together = threading.Event()
        threading.Thread(target=let_go).start()
        orders = trial.start(100), trial.start(101)
        assert [trial.result(order).f for order in orders] == [200, 202]
        assert together.is_set()

    def test_a_wake_from_another_thread_ends_a_wait(self, trial):
        threading.Timer(0.05, trial.pool.wake).start()
        began = trial.pool.now()
        assert trial.pool.wait(200) == []
        assert trial.pool.now() < began + 100

    def test_a_stopped_run_holds_up_no_other(self, trial):
        stopped = trial.start(100)
        trial.pool.stop(stopped)
        trial.pool.stop(stopped)
        if not trial.pool.stops:
            trial.go()
            assert isinstance(trial.result(stopped), Outcome | Lost)
        assert [trial.result(order).f for order in (trial.start(1), trial.start(2))] == [2, 4]


class PoolThatStops(EveryPool):
    def test_stop_ends_all_that_the_run_started(self, trial):
        order = trial.start(200)
        processes = trial.processes(200)
        trial.pool.stop(order)
        trial.gone(processes)
        assert len(processes) == 2

    def test_a_time_out_ends_all_that_the_run_started(self, trial):
        order = trial.start(200, timeout=1)
        outcome = trial.result(order)
        assert (outcome.status, outcome.error.splitlines()[0]) == ("timeout", "timed out after 1 s")
        [pids] = trial.starts(200)
        trial.gone([p for p in psutil.process_iter() if p.pid in pids])

    def test_a_run_that_is_killed_from_outside_says_so_and_is_not_repeated(self, trial):
        order = trial.start(200)
        processes = trial.processes(200)
        os.kill(processes[0].pid, signal.SIGKILL)
        assert trial.result(order).cause == Cause.KILLED
        trial.gone(processes)
        assert len(trial.starts(200)) == 1

    def test_jobs_keep_their_own_files(self, trial):
        other = {
            "job": uuid.uuid4().hex,
            "files": {"model.py": File(b"def f(x, folder): return 7")},
        }
        values = [trial.result(trial.start(1, **changes)).f for changes in ({}, other, {})]
        trial.pool.forget(other["job"])
        assert values == [2, 7, 2]


class PoolThatOutlives(PoolThatStops):
    """This needs an `another` fixture too: a function that opens a new pool on the same cluster."""

    def test_named_runs_outlive_their_pool_and_are_collected_once(self, trial, another, tmp_path):
        running, ended, unknown = new_name(), new_name(), new_name()
        with another() as first:
            earlier = Trial(first, tmp_path)
            assert earlier.result(earlier.start(1, ended)).f == 2
            earlier.start(100, running)
            earlier.processes(100)
        trial.task = earlier.task
        orders = trial.adopt(100, running), trial.adopt(1, ended), trial.adopt(2, unknown)
        assert trial.result(orders[1]).f == 2
        assert trial.result(orders[2]).began is False
        trial.go()
        assert trial.result(orders[0]).f == 200
        assert [len(trial.starts(x)) for x in (100, 1, 2)] == [1, 1, 0]
        for name in running, ended, unknown:
            trial.pool.discard(name)
        assert isinstance(trial.result(trial.adopt(1, ended)), Lost)

    @pytest.mark.parametrize("how", ["stop", "adopt and stop", "discard"])
    def test_a_named_run_can_be_ended(self, trial, how):
        order = trial.start(200, name := new_name())
        processes = trial.processes(200)
        if how != "stop":
            trial.pool.leave(order)
        if how == "adopt and stop":
            order = trial.adopt(200, name)
        trial.pool.discard(name) if how == "discard" else trial.pool.stop(order)
        trial.gone(processes)
        assert order not in trial.ended

    def test_a_run_that_was_left_keeps_its_time_out(self, trial):
        order = trial.start(200, name := new_name(), timeout=2)
        processes = trial.processes(200)
        trial.pool.leave(order)
        trial.gone(processes)
        assert trial.result(trial.adopt(200, name)).status == "timeout"
        trial.pool.discard(name)

    def test_outcomes_that_are_held_take_no_slots(self, trial):
        slots = int(sum(node.get("CPU", 0) for node in trial.pool.nodes))
        names = [new_name() for _ in range(slots + 1)]
        assert [trial.result(trial.start(1, name)).f for name in names] == [2] * len(names)
        for name in names:
            trial.pool.discard(name)
