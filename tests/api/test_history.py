import csv
import io
import json

import pytest

from nmservice.api import events, paging
from tests import virtual
from tests.servers import until

SPEC = {**virtual.SCIPY_ROSENBROCK, "stop": {"max_evaluations": 30}}
WAITING = {"x0": [3], "objective": {"type": "external"}}


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.parametrize("kind", ["evaluations", "iterations"])
def test_pages_and_exports_hold_the_same_rows_at_full_precision(api, kind, monkeypatch):
    monkeypatch.setattr(paging, "MOST_ROWS", 7)
    id = api.run(SPEC)["id"]
    path, rows = f"/v1/jobs/{id}/{kind}", api.rows(id, kind)
    assert [row["number"] for row in rows] == list(range(1, len(rows) + 1))
    first = api.http.get(path, params={"limit": 4}).json()
    assert (
        first["items"] + api.http.get(path, params={"cursor": first["next"]}).json()["items"]
        == rows
    )
    assert list(map(strict, api.http.get(f"{path}?format=jsonl").text.splitlines())) == rows
    table = csv.DictReader(io.StringIO(api.http.get(f"{path}?format=csv").text))
    numbers = [[float(row[name]) for name in ("f", "x1", "x2")] for row in table]
    assert numbers == [[row["f"], *row["x"]] for row in rows]
    assert api.http.get(path, params={"limit": 1001}).status_code == 422


def test_values_that_are_not_finite_are_null(api):
    grid = {"x0": [0], "bounds": [[0, 2]], "method": {"name": "grid", "points": 3}}
    id = api.run({**grid, "objective": "sqrt(-1) if x1 < 1 else exp(1000*(2 - x1))"})["id"]
    for route in "", "/iterations", "/evaluations":
        answer = strict(api.http.get(f"/v1/jobs/{id}{route}").text)
    rows = sorted(answer["items"], key=lambda row: row["x"])
    assert [(row["f"], row["status"] == "ok") for row in rows] == [(None, False)] * 2 + [(1, True)]
    failed = api.http.get(f"/v1/jobs/{id}/evaluations?status=failed").json()["items"]
    assert rows[0] in failed
    assert rows[2] not in failed


def test_text_stays_text_in_csv(api):
    variables = [{"name": "=1+1", "start": -2}, {"name": "f", "start": 0}]
    path = f"/v1/jobs/{api.submit({'variables': variables, 'objective': {'type': 'external'}})}"
    api.http.post(f"{path}/ask")
    api.http.post(f"{path}/tell", json={"id": 1, "error": '=cmd|"a",\nb'})
    (row,) = csv.DictReader(io.StringIO(api.http.get(f"{path}/evaluations?format=csv").text))
    assert (row["'=1+1"], row["x:f"], row["f"]) == ("-2.0", "0.0", "")
    assert row["error"] == '\'=cmd|"a",\nb'


def each_event(response):
    fields = {}
    for line in response.iter_lines():
        if line:
            name, _, fields[name] = line.partition(": ")
        elif "data" in fields:
            yield fields["event"], fields["id"], strict(fields.pop("data"))


def test_events_follow_a_job_and_resume_where_they_left_off(api):
    path = f"/v1/jobs/{api.submit(WAITING)}"
    api.http.post(f"{path}/pause")
    with api.http.stream("GET", f"{path}/events") as response:
        assert response.headers["Content-Type"].startswith("text/event-stream")
        name, seen, job = next(each_event(response))
    assert (name, job["status"]) == ("progress", "paused")
    with api.http.stream("GET", f"{path}/events", headers={"Last-Event-ID": seen}) as response:
        api.http.post(f"{path}/cancel")
        *earlier, (name, last, job) = each_event(response)
    assert all(int(id) > int(seen) for _, id, _ in earlier)
    assert (name, job["status"]) == ("end", "cancelled")
    assert api.http.get(f"{path}/events", headers={"Last-Event-ID": last}).status_code == 204


def test_streams_are_limited_and_end_with_their_token(api, monkeypatch):
    monkeypatch.setattr(events, "MOST_STREAMS", 1)
    path = f"/v1/jobs/{api.submit(WAITING)}/events"
    ada = {"Authorization": f"Bearer {api.store.tokens.create('ada', 'read')}"}
    with api.http.stream("GET", path, headers=ada) as response:
        assert api.http.get(path, headers=ada).status_code == 429
        api.store.tokens.revoke("ada")
        assert "end" not in [name for name, *_ in each_event(response)]
    with api.http.stream("GET", path) as response:
        assert response.status_code == 200
    until(lambda: not any(api.app.state.streams.values()))
