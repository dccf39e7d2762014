"""Take-over at awkward moments. The store's own suite has the plain cases."""

import time

import pytest

from nmservice.store import lease
from nmservice.store.errors import Deposed, StoreError, Unavailable
from nmservice.store.store import Store
from tests.servers import until


@pytest.fixture
def leases(postgres_url, monkeypatch):
    """The active server's, which never beats, and a standby's."""
    monkeypatch.setattr(lease, "BEAT_SECONDS", 1000)
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0.2)
    with Store(postgres_url) as one, Store(postgres_url) as two:
        assert one.ledger.lease.hold()
        yield one.ledger.lease, two.ledger.lease


def test_a_deposed_server_hears_of_it_even_if_the_lease_is_free_again(leases):
    old, new = leases
    until(new.hold)
    new.release()
    with pytest.raises(Deposed), old.write():  # as its heart would, unseen by its coordinator
        pass
    assert [old.hold(), old.hold()] == [False, True]


def test_a_standby_does_not_count_an_outage_as_silence(leases, postgres):
    active, standby = leases
    assert not standby.hold()
    postgres.stop()
    try:
        time.sleep(lease.SILENCE_SECONDS)
        with pytest.raises(Unavailable):
            standby.hold()
    finally:
        postgres.start()
    assert not standby.hold()
    with active.write():
        pass


def test_a_standby_does_not_take_over_from_a_newer_release(leases, postgres, postgres_url):
    postgres.execute("UPDATE alembic_version SET version_num = '9999'", postgres_url)
    with pytest.raises(StoreError, match="from a newer release"):
        until(leases[1].hold)


@pytest.mark.slow
def test_a_server_that_freezes_inside_a_transaction_is_deposed(leases):
    frozen, standby = leases
    with pytest.raises(Unavailable), frozen.write():
        until(standby.hold)
    with pytest.raises(Deposed), frozen.write():
        pass
