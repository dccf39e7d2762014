"""The client through a network that fails, and a server that restarts."""

import io
from concurrent.futures import ThreadPoolExecutor

import pytest

from nmservice import Client, ServiceError, Unreachable
from tests import services
from tests.client.support import EXTERNAL, ROSENBROCK, Relay, closed_port
from tests.servers import TOKEN, until

BUSY = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


@pytest.fixture
def relay(api):
    with Relay(api.url) as relay:
        yield relay


@pytest.fixture
def client(relay):
    with Client(relay.url, TOKEN, retry_seconds=60) as client:
        yield client


def times(count, replacement=None):
    """Replace the next answers, or lose them."""
    left = [replacement] * count
    return lambda request, answer: left.pop() if left else answer


def sent(relay, start):
    return [request for request in relay.requests if start in request.partition(b"\r")[0]]


def test_a_submission_whose_answer_is_lost_makes_one_job(client, relay):
    relay.alter = times(2)
    handle = client.submit(EXTERNAL)
    assert len(sent(relay, b"POST")) == 3
    assert [job.id for job in client.jobs()] == [handle.id]


def test_a_tell_is_sent_again_but_an_ask_is_not(client, relay):
    handle = client.submit(EXTERNAL)
    (point,) = handle.ask()
    relay.alter = times(1)
    assert handle.tell(point, 1.5).progress.runs == 1
    relay.alter = times(1)
    with pytest.raises(Unreachable):
        handle.ask()
    assert (len(sent(relay, b"/tell")), len(sent(relay, b"/ask"))) == (2, 2)


def test_a_server_that_stays_away_is_given_up(relay):
    relay.alter = lambda request, answer: BUSY
    with Client(relay.url, TOKEN, retry_seconds=0.1) as client, pytest.raises(Unreachable) as error:
        client.cluster()
    assert error.value.status == 503
    assert len(relay.requests) > 1


def test_the_time_out_of_wait_also_ends_retries(client, relay):
    handle = client.submit(EXTERNAL)
    relay.alter = lambda request, answer: None
    with pytest.raises(Unreachable):
        handle.wait(0.2)
    assert len(sent(relay, b"GET")) <= 4


def test_a_server_that_was_never_reached_is_not_waited_for():
    with closed_port() as url, Client(url, TOKEN, retry_seconds=1e9) as client:
        message = f"cannot reach the server at {url}: Connection refused; start it"
        with pytest.raises(ConnectionError, match=message):
            client.cluster()


@pytest.mark.parametrize(
    ("status", "message"), [(b"200 OK", "does not answer as nmservice"), (b"404 Not Found", "404")]
)
def test_another_programs_answer_is_a_plain_error(client, relay, status, message):
    page = b"HTTP/1.1 %s\r\nContent-Length: 6\r\nConnection: close\r\n\r\n<html>" % status
    relay.alter = lambda request, answer: page if answer.startswith(b"HTTP") else b""
    with pytest.raises(ServiceError, match=message) as raised:
        client.cluster()
    assert type(raised.value) is ServiceError


def test_a_download_that_is_cut_short_is_an_error(client, relay):
    handle = client.submit(ROSENBROCK)
    handle.wait()
    half = b"HTTP/1.1 200 OK\r\nContent-Length: 999\r\n\r\nnumber,"
    relay.alter = lambda request, answer: half if answer.startswith(b"HTTP") else None
    with pytest.raises(Unreachable, match="cut short"):
        handle.export(io.BytesIO())


def test_watch_resumes_from_the_last_event(client, relay):
    handle = client.submit(EXTERNAL)
    handle.pause()
    events = handle.watch()
    first = next(events)
    relay.alter = lambda request, answer: None if b"Last-Event-ID: 0" in request else answer
    handle.cancel()
    assert (first.status, list(events)[-1].status) == ("paused", "cancelled")
    assert b"Last-Event-ID: %d" % first.version in sent(relay, b"/events")[1]


def test_wait_and_watch_ride_out_a_restart(tmp_path, caplog):
    with ThreadPoolExecutor(2) as threads:
        with services.service(tmp_path / "db") as before:
            relay = Relay(before.url)
            client = Client(relay.url, TOKEN, retry_seconds=30)
            handle = client.submit(EXTERNAL)
            ends = [threads.submit(handle.wait), threads.submit(lambda: list(handle.watch())[-1])]
            until(lambda: sent(relay, b"/events") and sent(relay, b"wait="))
        with relay, client:
            until(lambda: "trying again" in caplog.text)
            with services.service(tmp_path / "db") as after:
                relay.point_at(after.url)
                handle.cancel()
                assert [end.result().status for end in ends] == ["cancelled", "cancelled"]


def test_a_proxy_in_the_environment_is_not_used_for_this_machine(api, monkeypatch):
    with closed_port() as proxy:
        monkeypatch.setenv("http_proxy", proxy)
        monkeypatch.setenv("no_proxy", "")
        with Client(api.url, api.token) as client:
            assert list(client.jobs()) == []
