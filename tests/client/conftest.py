import pytest

from nmservice import Client


@pytest.fixture
def client(api):
    with Client(api.url, api.token, retry_seconds=60) as client:
        yield client
