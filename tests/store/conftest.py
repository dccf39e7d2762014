"""Every test of the store runs on both databases."""

import pytest

from nmservice.store.store import Store


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/store.db"
    return request.getfixturevalue("postgres_url")


@pytest.fixture
def store(url):
    with Store(url) as opened:
        assert opened.ledger.lease.hold()
        yield opened
