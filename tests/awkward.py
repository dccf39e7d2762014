"""Jobs that are hard to draw, for the tests of the figures and of the pages."""

import math
from contextlib import contextmanager

from nmservice.coordinator.coordinator import Coordinator
from nmservice.store.store import Store
from tests import services, virtual

SCRIPT = "<script>alert(1)</script>"
LINK = '<a href="//example.invalid">x</a>'


def _complain(x):
    if x[0] > 0.3:
        raise ValueError(f"{SCRIPT}\n<img src=x onerror=alert(2)>")
    return {"f": (x[0] - 1) ** 2 + x[1] ** 2, SCRIPT: SCRIPT}


def _bowl(x):
    return float(((x - 1) ** 2).sum())


HOSTILE = {"name": SCRIPT, "variables": [{"name": SCRIPT, "start": 0}, {"name": LINK, "start": 1}]}
HUGE = {"variables": [{"name": "a", "start": 1e300, "lower": -1.7e308, "upper": 1.7e308}]}
JOBS = {
    "hostile": (HOSTILE, _complain),
    "nan": ({"x0": [0, 0]}, lambda x: math.nan),
    "infinite": ({"x0": [0, 0]}, lambda x: math.inf),
    "unbounded": ({"x0": [0, 0]}, lambda x: -math.inf if x[0] > 2 else -x[0]),
    "huge": (HUGE, lambda x: -x[0]),
    "constant": ({"x0": [0, 0], "bounds": [[0, 0], [-1, 1]]}, lambda x: 0.0),
    "one variable": ({"x0": [5]}, _bowl),
    "100 variables": ({"x0": [0] * 100, "stop": {"max_evaluations": 250}}, _bowl),
    "starts": ({"x0": [0, 0], "bounds": [[-2, 2]] * 2, "starts": 3, "goal": "maximize"}, _bowl),
}


def run(store, spec, function=None, workers=2, lookahead=False, **options):
    """Run a job on the virtual clock, and give its id."""
    job = virtual.submit(store, {"stop": {"max_evaluations": 60}, **spec}, lookahead)
    Coordinator(store, virtual.pool(function, workers, **options)).run_until_idle()
    return job


def fill(store):
    """The ids of all the jobs above, and of one that has no values, by name."""
    ids = {name: run(store, {"name": name, **spec}, f) for name, (spec, f) in JOBS.items()}
    ids["no values"] = virtual.submit(store, {"name": "no values", "x0": [0, 0]})
    store.jobs.pause(ids["no values"])
    return ids


@contextmanager
def service(database):
    """A service that holds those jobs, with their `ids`."""
    with Store(database) as store:
        ids = fill(store)
    with services.service(database) as api:
        api.ids = ids
        yield api
