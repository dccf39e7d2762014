"""What was stored with a released format opens whole, and its jobs go on."""

import gzip

import pytest

from nmservice.store.store import Store
from tests import virtual
from tests.coordinator.rig import Rig
from tests.release.stored import DATABASES, MINIMUM, bowl

METHODS = [
    "nelder-mead",
    "box",
    "spendley",
    "multidirectional",
    "hooke-jeeves",
    "grid",
    "quadratic",
]


@pytest.fixture(params=["0001"])
def store(request, tmp_path):
    packed = (DATABASES / f"{request.param}.db.gz").read_bytes()
    (tmp_path / "db").write_bytes(gzip.decompress(packed))
    with Store(tmp_path / "db") as opened:
        yield opened


def named(store, name):
    (job,) = store.jobs.page(name=name).items
    return virtual.result(store, job.id)


def test_every_stored_value_is_there(store):
    assert [token[:2] for token in store.tokens.all()] == [("reader", "read")]
    for name in (f"{state} {method}" for state in ("finished", "half-done") for method in METHODS):
        stored = named(store, name)
        job, values = stored.job, [row.f for row in stored.evaluations]
        assert job.status == ("finished" if "finished" in name else "paused")
        assert len(values) == job.progress.runs > 5
        assert values == [bowl(row.x) for row in stored.evaluations]
        assert len(stored.iterations) == job.progress.iterations
        assert job.best.f == min(row.f for row in stored.evaluations if row.used)
        assert store.jobs.spec(job.id).files["notes.txt"].content == b"kept"


@pytest.mark.parametrize("method", METHODS)
def test_a_half_done_job_goes_on_to_the_minimum(store, method):
    before, rig = named(store, f"half-done {method}"), Rig(store=store)
    rig.steer("resume", before.job.id)
    job = rig.finish(before.job.id).job
    assert job.best.x == pytest.approx(MINIMUM, abs=1e-3)
    assert job.stop.converged == (method != "grid")
    stored = [row.x for row in before.evaluations]
    assert rig.started
    assert not any(order.request.x in stored for order in rig.started)
