"""How long a job's page takes to open in Chromium, for a short job and a long one.

The peer is Optuna's dashboard, given the same points and values in its in-memory storage.
"""

import argparse
import itertools
import math
import sqlite3
import statistics
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer, make_server

from nmservice.store.store import Store
from tests import awkward, browsers, services, virtual

VARIABLES = 4


def spiral(x) -> float:
    """A valley that winds down for ever, so that a search finds new best values to its end."""
    floor = math.sin(x[0]), math.cos(x[0]), math.sin(x[0] / 2)
    return 100 * math.dist(x[1:], floor) ** 2 - x[0]


def make_jobs(database: Path, sizes: list[int]) -> list[str]:
    """Run a job of each size through the real coordinator, in memory, and save the store."""
    Store(database).close()  # a store that begins in memory does not record its format
    with Store() as store:
        with store.database.read() as target, closing(sqlite3.connect(database)) as empty:
            empty.backup(target.connection.driver_connection)
        ids = []
        for size in sizes:
            spec = {"x0": [0] * VARIABLES, "stop": {"max_evaluations": size}}
            ids.append(awkward.run(store, spec, spiral, spread=0.2))
            assert store.jobs.get(ids[-1]).progress.evaluations == size
        with store.database.read() as source, closing(sqlite3.connect(database)) as target:
            source.connection.backup(target)
    return ids


@contextmanager
def optuna_site(store: Store, ids: list[str]) -> Iterator[list[str]]:
    """The address of a study for each job."""
    import optuna
    import optuna_dashboard

    class Server(ThreadingMixIn, WSGIServer):
        daemon_threads = True

    class Quiet(WSGIRequestHandler):
        def log_message(self, *_):
            pass

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    storage, names = optuna.storages.InMemoryStorage(), [f"x{i}" for i in range(VARIABLES)]
    ranges = dict.fromkeys(names, optuna.distributions.FloatDistribution(-100, 100))
    for id in ids:
        optuna.create_study(storage=storage).add_trials(
            optuna.trial.create_trial(
                value=run.f, params=dict(zip(names, run.x, strict=True)), distributions=ranges
            )
            for run in store.history.evaluations(id, virtual.EVERYTHING).items
        )
    with make_server("127.0.0.1", 0, optuna_dashboard.wsgi(storage), Server, Quiet) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            base = f"http://127.0.0.1:{server.server_port}/dashboard/studies"
            yield [f"{base}/{number}" for number in range(len(ids))]
        finally:
            server.shutdown()


def timed(page, urls: list[str], selector: str, repeats: int) -> list[float]:
    """For each address, the median seconds until `selector` is there. The first visit is free."""
    times = {url: [] for url in urls}
    for _, url in itertools.product(range(repeats + 1), urls):
        page.goto("about:blank")
        began = time.perf_counter()
        page.goto(url, wait_until="commit")
        page.wait_for_function("s => document.querySelector(s)", arg=selector, timeout=120_000)
        times[url].append(time.perf_counter() - began)
    return [statistics.median(each[1:]) for each in times.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller jobs, and no peer")
    quick = parser.parse_args().quick
    sizes, repeats = ([1000, 5000], 1) if quick else ([1000, 10_000, 100_000], 5)
    with tempfile.TemporaryDirectory() as folder:
        ids = make_jobs(database := Path(folder, "jobs.db"), sizes)
        measure(database, ids, sizes, repeats, peer=not quick)


def measure(database: Path, ids: list[str], sizes: list[int], repeats: int, peer: bool) -> None:
    with services.service(database) as site, browsers.chromium() as browser:
        page = browser.new_page(viewport=browsers.LAPTOP)
        browsers.sign_in(page, site)
        urls = [f"{site.url}/jobs/{id}" for id in ids]
        rows = {
            "new best values": [site.store.samples.get(id).improvements[-1].number for id in ids],
            "of those, drawn": [len(site.store.samples.get(id).improvements) for id in ids],
            "page, kB": [len(site.http.get(url).content) / 1000 for url in urls],
            "summary, s": timed(page, urls, "#tiles", repeats),
            "first plot, s": timed(page, urls, "#plot-value .trace", repeats),
            "all plots, s": timed(page, urls, "body[data-drawn]", repeats),
        }
        if peer:
            with optuna_site(site.store, ids[:2]) as urls:
                rows["Optuna's first plot, s"] = timed(page, urls, "#plot-history .trace", 3)
    print(f"{'evaluations':24}" + "".join(f"{size:>10,}" for size in sizes) + "  last/first")
    for name, row in rows.items():
        cells = "".join(f"{value:>10,.{2 if value < 100 else 0}f}" for value in row)
        print(f"{name:24}{cells:{10 * len(sizes)}}{row[-1] / row[0]:>12.2f}")


if __name__ == "__main__":
    main()
