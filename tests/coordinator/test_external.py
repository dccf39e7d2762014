from tests import virtual
from tests.coordinator.rig import Rig

SPEC = {"x0": [1, 2], "objective": {"type": "external"}, "stop": {"max_evaluations": 40}}


def bowl(x):
    return (x[0] - 3) ** 2 + x[1] ** 2


def tell(rig, job, offer):
    rig.store.offers.tell(job, offer.id, {"status": "ok", "f": bowl(offer.x)})
    rig.coordinator.wake()


def test_leases_outlive_crashes_and_no_slot_is_needed():
    rig = Rig()
    job = rig.submit(SPEC)
    rig.step()
    while offers := rig.store.offers.lease(job, 10):
        for offer in reversed(offers):
            rig.crash()
            rig.pool.nodes = []
            tell(rig, job, offer)
            rig.step()
    assert not rig.started
    assert rig.finish(job).answer == virtual.run({**SPEC, "objective": "0"}, bowl).answer


def test_a_value_told_to_a_paused_job_counts_once_it_resumes():
    rig = Rig()
    job = rig.submit(SPEC)
    rig.step()
    (offer,) = rig.store.offers.lease(job, 1)
    rig.steer("pause", job)
    rig.crash()
    tell(rig, job, offer)
    rig.submit(SPEC)
    rig.step()
    assert rig.store.offers.lease(job, 5) == []
    rig.steer("resume", job)
    rig.step()
    assert rig.jobs.get(job).best.f == bowl(offer.x)


def test_lookahead_keeps_several_outside_machines_busy():
    rig, rounds = Rig(), 0
    job = rig.submit({**SPEC, "evaluation": {"max_parallel": 4}}, lookahead=True)
    rig.step(2)
    while offers := rig.store.offers.lease(job, 10):
        assert len(offers) <= 4
        rig.pool.spend(60)
        for offer in offers:
            tell(rig, job, offer)
        rig.step(3)
        rounds += 1
    assert rig.finish(job).answer == virtual.run({**SPEC, "objective": "0"}, bowl).answer
    assert rounds < 25
