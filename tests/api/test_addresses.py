"""Slips in a query, and a path prefix."""

import re
import time
from urllib.parse import urljoin

import pytest

from nmservice.api import jobs
from tests import services

EXTERNAL = {"x0": [1], "objective": {"type": "external"}}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    database = tmp_path_factory.mktemp("site") / "site.db"
    with services.service(database, root_path="user/ada@lab/nm/") as site:
        site.id = site.submit(EXTERNAL)
        yield site


@pytest.mark.parametrize(
    ("path", "key", "meant"),
    [
        ("/jobs", "state", "status"),
        ("/jobs", "Limit", "limit"),
        ("/jobs/ID", "wiat", "wait"),
        ("/jobs/ID/evaluations", "fromat", "format"),
        ("/jobs/ID/evaluations", "output", "outputs"),
        ("/jobs/ID/samples", "starts", "start"),
    ],
)
def test_a_key_that_is_nearly_a_known_one_is_refused(site, path, key, meant):
    answer = site.http.get(f"/v1{path.replace('ID', site.id)}?{key}=1")
    (fault,) = answer.json()["detail"]
    assert (answer.status_code, fault["loc"]) == (422, ["query", key])
    assert fault["msg"] == f"unknown key {key!r}; did you mean {meant!r}?"


@pytest.mark.parametrize(
    "query", ["_=1", "t=1", "start=0", "page=2", "time=1", "utm_source=a", "status=queued&state=a"]
)
def test_other_keys_are_ignored(site, query):
    assert site.http.get(f"/v1/jobs?{query}").status_code == 200


def test_a_wait_ends_before_a_proxy_would_cut_it(site, monkeypatch):
    assert jobs.LONGEST_WAIT < 60
    monkeypatch.setattr(jobs, "LONGEST_WAIT", 0.05)
    began = time.monotonic()
    assert site.http.get(f"/v1/jobs/{site.id}?wait=60").json()["stop"] is None
    assert time.monotonic() < began + 50


@pytest.mark.parametrize("sent", ["", "/user/ada@lab/nm"])
def test_a_prefix_is_in_every_link_whether_or_not_the_proxy_strips_it(site, sent):
    prefix = "/user/ada@lab/nm"
    made = site.http.post(f"{sent}/v1/jobs", json=EXTERNAL)
    assert made.headers["Location"] == f"{prefix}/v1/jobs/{made.json()['id']}"
    for path in "/", "/submit", "/docs", f"/jobs/{site.id}", f"/compare?job={site.id}", "/jobs/0":
        text = site.http.get(sent + path).text
        links = re.findall(r' (?:href|src|action|data-events|data-call)="(?:\w+ )?([^"#]+)', text)
        assert links and all(urljoin(prefix + path, link).startswith(prefix) for link in links)


def test_our_cookie_wins_over_that_of_a_service_at_a_shorter_path(site):
    name = site.http.post("/session").headers["Set-Cookie"].partition("=")[0]
    headers = {"Authorization": "", "Cookie": f"{name}={site.token}; {name}=another"}
    assert site.http.get("/v1/jobs", headers=headers).status_code == 200
