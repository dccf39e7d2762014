"""Lookahead on the real clock: a real server and Ray with 8 workers, against SciPy.

usage: python -m benchmarks.clock [--quick] [PART ...]

An evaluation sleeps for 0.5 s, so eight fit on any machine. A job is timed from its submission
until the client hears of its end. SciPy is charged its evaluations times 0.5 s and nothing more.
Run this on a quiet machine.
"""

import argparse
import os
import re
import runpy
import secrets
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Listener
from pathlib import Path
from statistics import geometric_mean, median
from unittest.mock import patch

import numpy as np
from scipy.optimize import minimize, rosen

from benchmarks import problems
from benchmarks.classics import CLASSICS
from benchmarks.lookahead import SCIPY, pool_of, spec_of
from benchmarks.problems import Problem
from nmservice import Client
from nmservice.coordinator.coordinator import Coordinator
from nmservice.coordinator.guesses import Guesser
from nmservice.store.store import Store

WORKERS, SECONDS, ITERATIONS = 8, 0.5, 150
EXAMPLE = Path(__file__).parent.parent / "examples" / "lynx-hare"
ROSENBROCK = Problem("Rosenbrock", rosen, np.array([-1.2, 1]), 0)
# The workers ask this process for each value, as the test problems take seconds to import.
OBJECTIVE = """
import time
from multiprocessing.connection import Client

def slow(x, address, seconds):
    end = time.monotonic() + seconds
    with Client(address) as source:
        source.send(x)
        value = source.recv()
    time.sleep(max(0, end - time.monotonic()))
    return value
"""


class Service:
    def __init__(self, client: Client, source: Listener) -> None:
        self._client, self._source = client, source
        self._function: Callable = rosen
        threading.Thread(target=self._answer, daemon=True).start()

    def _answer(self) -> None:
        while True:
            try:
                with self._source.accept() as worker:
                    worker.send(float(self._function(worker.recv())))
            except (EOFError, ConnectionError):  # a guess was stopped
                continue

    def time(self, problem: Problem, seconds: float, **job: object) -> tuple[float, float]:
        """The seconds that a job takes, and its runs for each evaluation."""
        self._function = problem.function
        args = {"address": self._source.address, "seconds": seconds}
        job |= {"x0": problem.start.tolist(), "files": {"slow.py": OBJECTIVE}, **SCIPY}
        job["objective"] = {"type": "python", "function": "slow:slow", "args": args}
        began = time.monotonic()
        ended = self._client.submit(job).wait()
        if ended.status != "finished" or ended.progress.failed:
            sys.exit(f"{problem.name} went wrong: {ended.stop}")
        return time.monotonic() - began, ended.progress.runs / ended.progress.evaluations


@contextmanager
def serve() -> Iterator[Service]:
    token = secrets.token_hex()
    with (
        tempfile.TemporaryDirectory() as folder,
        Listener(f"{folder}/values", backlog=4 * WORKERS) as source,
        open(f"{folder}/log", "w") as log,
    ):
        options = ["--port=0", f"--workers={WORKERS}", f"--data-dir={folder}/data"]
        server = subprocess.Popen(
            [sys.executable, "-m", "nmservice", "serve", *options],
            env=os.environ | {"NMSERVICE_TOKEN": token},
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        )
        try:
            if not (url := re.search(r"http://\S+:\d+", server.stdout.readline())):
                sys.exit(f"the server did not start: {Path(log.name).read_text()}")
            with Client(url[0], token, retry_seconds=20) as client:
                service = Service(client, source)
                service.time(ROSENBROCK, SECONDS, stop={"max_evaluations": 20})  # until Ray is up
                yield service
        finally:
            server.terminate()
            server.communicate()


def race(service: Service, problem: Problem, iterations: int | None = None) -> float:
    most = 200 * len(problem.start)
    limits = {"maxiter": iterations or most, "maxfev": most}
    count = minimize(problem.function, problem.start, method="Nelder-Mead", options=limits).nfev
    stop = {"max_iterations": limits["maxiter"], "max_evaluations": most}
    seconds, runs = service.time(problem, SECONDS, stop=stop)
    print(
        f"{problem.name:30}{len(problem.start):3} variables, {count:4} evaluations in "
        f"{seconds:5.1f} s: {count * SECONDS / seconds:.2f} times sooner, {runs:.2f} runs for each",
        flush=True,
    )
    return count * SECONDS / seconds


def race_all(service: Service, chosen: list[Problem], quick: bool) -> None:
    gains = [race(service, problem, ITERATIONS) for problem in (chosen[:1] if quick else chosen)]
    print(f"geometric mean over {ITERATIONS} iterations: {geometric_mean(gains):.2f} times sooner")


def examples(service: Service, quick: bool) -> None:
    race(service, ROSENBROCK)
    populations = runpy.run_path(str(EXAMPLE / "model.py"))["populations"]
    pelts = np.genfromtxt(EXAMPLE / "pelts.csv", delimiter=",", names=True)

    def misfit(x: np.ndarray) -> float:
        model = populations(x)
        ratios = np.array(
            [np.interp(pelts["year"], model["year"], model[n]) / pelts[n] for n in ("hare", "lynx")]
        )
        return float(np.sum(np.log(ratios) ** 2)) if (ratios > 0).all() else np.inf

    fit = Problem("lynx and hare", misfit, np.array([0.5, 0.02, 0.7, 0.02, 30, 4]), 2.01866)
    race(service, fit, 50 if quick else None)


def spread(service: Service, quick: bool) -> None:
    """Every eighth of the Moré-Wild problems."""
    race_all(service, problems.more_wild()[::8], quick)


def untuned(service: Service, quick: bool) -> None:
    race_all(service, CLASSICS, quick)


def cost(service: Service, quick: bool) -> None:
    """What lookahead costs where it cannot help."""
    problem = ROSENBROCK._replace(start=np.zeros(5))
    for name, seconds, count, slots in ("1 ms", 0.001, 200, WORKERS), ("no idle slot", 0.03, 40, 1):
        times: dict[bool, list[float]] = {True: [], False: []}
        for on in [True, False] * (2 if quick else 5):
            job = {"evaluation": {"lookahead": on, "max_parallel": slots}}
            times[on] += service.time(problem, seconds, stop={"max_evaluations": count}, **job)[:1]
        on, off = median(times[True]), median(times[False])
        print(f"{name}: {on:.2f} s with lookahead and {off:.2f} s without ({on / off - 1:+.0%})")


def planning(quick: bool) -> None:
    """Planning's CPU time, on a virtual pool whose clock also runs while the coordinator works."""
    place, spent = Guesser.place, []

    def timed(*arguments: object) -> float:
        began = time.thread_time()
        again = place(*arguments)
        spent.append(time.thread_time() - began)
        return again

    cases = [(5, 8, 0), (50, 64, 0.3)]
    for n, workers, spread in cases + ([] if quick else [(5, 64, 0), (50, 8, 0), (50, 64, 0)]):
        problem = ROSENBROCK._replace(start=np.linspace(-1, 2, n))
        pool = pool_of(rosen, workers, seconds=SECONDS, spread=spread, charged=True)
        with Store() as store, patch.object(Guesser, "place", timed):
            spent.clear()
            job = store.jobs.add(spec_of(problem, {"stop": {"max_seconds": 20}})).id
            Coordinator(store, pool).run_until_idle()
            gain = store.jobs.get(job).progress.evaluations * SECONDS / pool.now()
        print(
            f"{n:2} variables, {workers:2} workers, durations vary by {spread:3.0%}: planning "
            f"takes {sum(spent) / pool.now():.1%} of the time, {1e3 * max(spent):.0f} ms at most; "
            f"{gain:.1f} times sooner"
        )


def main() -> None:
    served = {part.__name__: part for part in (examples, spread, untuned, cost)}
    names = [*served, "planning"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(names)}")
    parser.add_argument("--quick", action="store_true", help="a sample of each part")
    options = parser.parse_args()
    parts = options.parts or names
    if unknown := set(parts) - set(names):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    if chosen := [served[name] for name in parts if name in served]:
        with serve() as service:
            for part in chosen:
                part(service, options.quick)
    if "planning" in parts:
        planning(options.quick)


if __name__ == "__main__":
    main()
