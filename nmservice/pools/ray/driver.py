"""Ray's driver: a child process that turns orders into tasks.

It is a process of its own because Ray takes over signals, needs its own environment, and ends its
driver when the head is lost. It ends, with all that it started, when the server's socket closes.
"""

import asyncio
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
import traceback
from contextlib import suppress
from functools import cache
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

import ray
import ray.cloudpickle
from ray.autoscaler.sdk import request_resources
from ray.exceptions import RayTaskError

import nmworker
from nmservice.pools.base import Lost, Order, Resources
from nmservice.pools.ray import remote
from nmservice.pools.ray.environment import on_this_machine
from nmservice.pools.ray.sessions import end_session
from nmworker.processes import end_with_parent
from nmworker.task import Cause, Outcome, Task

SILENCE_SECONDS = 20.0
"""A run that gives no sign of life for this long is lost: a frozen node's tasks never resolve."""
LONGEST_SILENCE_SECONDS = 300.0
"""An old run is worth more patience: a tenth of its age, up to this."""
REPORT_SECONDS = 1.0
OBJECT_STORE_BYTES = 200 * 2**20
PARTING_SECONDS = 1.0
GATEWAY = "nmservice-gateway"


class Driver:
    def __init__(self, server: Connection) -> None:
        self._server, self._sending = server, threading.Lock()
        self._loop = asyncio.new_event_loop()
        self._shipped: dict[str, Any] = {}
        self._runs: dict[int, asyncio.Task[None]] = {}
        self._demand: list[Resources] | None = None
        self._demanded = False

    def listen(self) -> NoReturn:
        """Read without ever blocking on Ray, so that the server's end is always noticed."""
        with suppress(EOFError, OSError):
            while True:
                name, *arguments = self._server.recv()
                self._loop.call_soon_threadsafe(getattr(self, name), *arguments)
        if self._demanded:  # a request outlives its driver, and would keep the nodes for ever
            withdrawal = threading.Thread(target=request_resources, kwargs={"bundles": []})
            withdrawal.start()
            withdrawal.join(PARTING_SECONDS)
        end_session(os.getpid())
        shutil.rmtree(Path.home(), ignore_errors=True)
        os._exit(0)

    def serve(self) -> None:
        self._loop.run_until_complete(asyncio.to_thread(self._report))

    def _report(self) -> NoReturn:
        """Tell the server of the nodes, and the autoscaler of the demand. Both calls may block."""
        own = ray.get_runtime_context().get_node_id()
        while True:
            nodes = [node for node in ray.nodes() if node["Alive"]]  # type: ignore[no-untyped-call]
            if own not in (node["NodeID"] for node in nodes):
                raise ConnectionError("the Ray node that the server uses has died")
            self._send("nodes", [n["Resources"] for n in nodes if n["NodeName"] != GATEWAY])
            if (wanted := self._demand) is not None:
                self._demand, self._demanded = None, True
                request_resources(bundles=wanted)
            time.sleep(REPORT_SECONDS)

    def _send(self, *message: object) -> None:
        with self._sending, suppress(OSError):  # the server has gone, and `listen` will notice
            self._server.send(message)

    # The server calls the next five by name.

    def ship(self, task: Task) -> None:
        self._shipped[task.job] = ray.put(task)

    def forget(self, job: str) -> None:
        del self._shipped[job]

    def demand(self, wanted: list[Resources]) -> None:
        self._demand = wanted

    def start(self, order: Order) -> None:
        self._runs[order.id] = run = self._loop.create_task(self._run(order))
        run.add_done_callback(lambda _: self._runs.pop(order.id))

    def stop(self, order: int) -> None:
        if run := self._runs.get(order):
            run.cancel()

    async def _run(self, order: Order) -> None:
        result: Outcome | Lost | None = None
        signs, began, started, patience = None, False, time.monotonic(), SILENCE_SECONDS
        try:
            task = _task(tuple(order.needs.items()))
            signs = task.remote([self._shipped[order.job]], order.request)
            while result is None:
                async with asyncio.timeout(patience):
                    result, began = await (await anext(signs)), True
                age = time.monotonic() - started
                patience = min(max(SILENCE_SECONDS, age / 10), LONGEST_SILENCE_SECONDS)
        except TimeoutError:
            result = Lost(f"no sign of life from the worker for {patience:.0f} s", began)
        except Exception as error:
            cause = error.cause if isinstance(error, RayTaskError) else error
            # A machine that cannot start a process says nothing about the point, and needs time.
            began = not (isinstance(error, RayTaskError) and isinstance(cause, OSError))
            result = Lost(f"{type(cause).__name__}: {str(cause).strip()[:1000]}", began)
            await asyncio.sleep(0 if began else REPORT_SECONDS)
        finally:
            if signs is not None and not isinstance(result, Outcome):
                ray.cancel(signs)
        if isinstance(result, Outcome) and result.cause == Cause.KILLED:
            result = Lost(str(result.error))
        self._send("ended", order.id, result)


@cache
def _task(needs: tuple[tuple[str, float], ...]) -> Any:
    """The task for runs of one size. Ray must not repeat it: that is the coordinator's choice."""
    rest = dict(needs)
    options: dict[str, Any] = {"num_cpus": rest.pop("CPU"), "num_gpus": rest.pop("GPU", 0)}
    if "memory" in rest:
        options["memory"] = rest.pop("memory")
    # Ray would otherwise start a new worker for each task that uses a GPU.
    return ray.remote(**options, resources=rest, max_retries=0, max_calls=0)(remote.evaluate)


def start_ray(workers: int) -> None:
    ray.init(
        address="local",
        num_cpus=workers,
        include_dashboard=False,
        log_to_driver=False,
        object_store_memory=OBJECT_STORE_BYTES,
        _temp_dir=str(Path.home()),
    )
    warm = ray.remote(max_retries=0)(remote.warm)
    ray.wait([warm.remote(0.2) for _ in range(workers)], num_returns=workers, timeout=10)


def join_ray(address: str) -> None:
    options: dict[str, Any] = {"log_to_driver": False, "runtime_env": {"py_modules": [nmworker]}}
    if address != "auto":
        knock(address)
    if not on_this_machine(address):
        start_gateway(address)
        options["_temp_dir"] = str(Path.home())  # picks the gateway among this machine's nodes
    ray.init(address, **options)


def knock(address: str) -> None:
    """Fail at once if the head is not there. Ray would try for minutes, and in silence."""
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except OSError as error:
        raise ConnectionError(f"cannot reach Ray's head at {address}: {error}") from None


def start_gateway(address: str) -> None:
    """Add a node without CPUs to the cluster, as a driver needs a node on its own machine."""
    command = [sys.executable, "-m", "ray.scripts.scripts", "start", f"--address={address}"]
    command += ["--num-cpus=0", "--num-gpus=0", f"--object-store-memory={OBJECT_STORE_BYTES}"]
    command += [f"--node-name={GATEWAY}", f"--temp-dir={Path.home()}", "--block"]
    command += ["--dashboard-agent-listen-port=0"]  # the usual one may be another node's
    gateway = subprocess.Popen(command, preexec_fn=end_with_parent)
    while not (Path.home() / "ray_current_cluster").exists():
        if gateway.poll() is not None:
            raise ConnectionError(f"cannot join the Ray cluster at {address}")
        time.sleep(0.05)


def main(server: int, workers: int, address: str) -> None:
    os.set_inheritable(server, False)
    driver = Driver(Connection(server))
    threading.Thread(target=driver.listen, daemon=True).start()
    ray.cloudpickle.register_pickle_by_value(remote)  # type: ignore[no-untyped-call]
    try:
        join_ray(address) if address else start_ray(workers)
        driver.serve()
    except Exception:
        traceback.print_exc()
        os._exit(1)  # Ray's own exit handlers can hang; the server cleans up


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
