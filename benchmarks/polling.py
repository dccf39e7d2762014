"""Whether 200 clients that poll once a second slow down 50 jobs with evaluations of 0.5 s.

usage: python -m benchmarks.polling [--quick] [--postgresql] [--workers N]

The same jobs run on one real server, in turn with and without the clients. Each client has its own
connection and a read token, and asks for one whole job, with no ETag. The clients and the workers
share the machine with the server. With `--workers 50` no job waits for a slot, but the workers
alone keep two cores busy. Exits with 1 on an error or a slow-down of 10% or more.
"""

import argparse
import http.client
import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median, quantiles

from nmservice import places
from nmservice.store.store import Store
from tests.postgres import Postgres
from tests.servers import Server

JOBS, CLIENTS, SECONDS, MOST_SLOWDOWN = 50, 200, 0.5, 0.10
MODEL = f"""
import time

def f(x):
    time.sleep({SECONDS})
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
"""


@dataclass
class Polls:
    port: int
    token: str
    seconds: list[float] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    @contextmanager
    def of(self, jobs: list[str]) -> Iterator[None]:
        done = threading.Event()
        clients = [
            threading.Thread(target=self._poll, args=(jobs[n % len(jobs)], n / CLIENTS, done))
            for n in range(CLIENTS)
        ]
        for client in clients:
            client.start()
        try:
            yield
        finally:
            done.set()
            for client in clients:
                client.join()

    def _poll(self, job: str, offset: float, done: threading.Event) -> None:
        headers, due = {"Authorization": f"Bearer {self.token}"}, time.monotonic() + offset
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=10)) as connection:
            while not done.wait(due - time.monotonic()):
                try:
                    connection.request("GET", f"/v1/jobs/{job}", headers=headers)
                    response = connection.getresponse()
                    if job.encode() not in response.read() or response.status != 200:
                        self.errors.append(f"status {response.status}")
                except (OSError, http.client.HTTPException) as error:
                    self.errors.append(repr(error))
                    connection.close()
                self.seconds.append(time.monotonic() - due)  # so that falling behind shows
                due += 1


def run_jobs(server: Server, evaluations: int, polls: Polls | None = None) -> float:
    """Seconds from the first submission to the last job's end."""
    job = {"objective": {"function": "model:f"}, "files": {"model.py": MODEL}}
    job |= {"stop": {"max_evaluations": evaluations}}
    began = time.monotonic()
    ids = [server.submit(job | {"x0": [-1.2, 1 + number / JOBS]}) for number in range(JOBS)]
    with polls.of(ids) if polls else nullcontext():
        ended = [server.wait(id, seconds=3600) for id in ids]
        seconds = time.monotonic() - began
    assert {job["progress"]["evaluations"] for job in ended} == {evaluations}
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="one short round")
    parser.add_argument("--postgresql", action="store_true", help="in place of SQLite")
    parser.add_argument("--workers", type=int, default=8)
    options = parser.parse_args()
    workers, (seconds, rounds) = options.workers, (10, 1) if options.quick else (20, 3)
    evaluations = max(1, round(seconds * min(workers, JOBS) / JOBS / SECONDS))
    print(f"{workers} workers, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f} at the start")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = options.postgresql and stack.enter_context(Postgres()).start().url()
        server = Server(folder, *(["--database", url] if url else []), workers=workers)
        stack.enter_context(server).start()
        with Store(url or server.data_dir / places.DATABASE, coordinate=False) as store:
            polls = Polls(int(server.port), store.tokens.create("poller", "read"))
        run_jobs(server, max(1, evaluations // 4))  # starts every worker
        slowdowns = []
        for _ in range(rounds):
            alone, polled = run_jobs(server, evaluations), run_jobs(server, evaluations, polls)
            slowdowns.append(polled / alone - 1)
            print(f"alone {alone:.1f} s, polled {polled:.1f} s: {slowdowns[-1]:+.1%}", flush=True)
    centiles = quantiles(polls.seconds, n=100)
    print(f"{len(polls.seconds):,} polls, {len(polls.errors)} errors", *set(polls.errors))
    print(f"answers: median {1000 * centiles[49]:.0f} ms, 99% within {1000 * centiles[98]:.0f} ms")
    print(f"slow-down: {median(slowdowns):+.1%}")
    sys.exit(bool(polls.errors) or median(slowdowns) >= MOST_SLOWDOWN)


if __name__ == "__main__":
    main()
