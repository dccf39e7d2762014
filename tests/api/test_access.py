import httpx

from nmservice.api import access
from tests import services

WAITING = {"x0": [3], "objective": {"type": "external"}}


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


def guarded_routes(api, id):
    paths = api.http.get("/openapi.json").json()["paths"]
    routes = [(method.upper(), path) for path in paths for method in paths[path]]
    guarded = [
        (m, p.format(id=id, number=1)) for m, p in routes if p.startswith(("/v1", "/metrics"))
    ]
    assert len(guarded) >= 15
    return guarded


def test_every_route_needs_a_token(api):
    with httpx.Client(base_url=api.url, trust_env=False) as stranger:
        for method, path in guarded_routes(api, api.submit(WAITING)):
            for headers in {}, bearer("wrong"), {"Authorization": api.token}:
                response = stranger.request(method, path, headers=headers, content="{bad")
                assert response.status_code == 401, (method, path)
                assert response.headers["WWW-Authenticate"] == "Bearer"


def test_a_read_token_reads_and_changes_nothing(api):
    job = api.run({**WAITING, "objective": "x1^2", "stop": {"max_evaluations": 3}})
    reader = bearer(api.store.tokens.create("ada", "read"))
    for method, path in guarded_routes(api, job["id"]):
        status = api.http.request(method, path, headers=reader, json=WAITING).status_code
        lacks = path.endswith(("/folder", "/fit"))  # this job keeps no folder, and is no fit
        assert status == (403 if method != "GET" else 404 if lacks else 200), path
    assert api.http.get("/v1/jobs").json()["items"] == [job]


def test_a_job_records_its_token_and_a_revoked_one_fails_at_once(api):
    writer = bearer(api.store.tokens.create("ada", "write"))
    assert api.http.post("/v1/jobs", json=WAITING, headers=writer).json()["submitted_by"] == "ada"
    api.store.tokens.revoke("ada")
    assert api.http.get("/v1/jobs", headers=writer).status_code == 401


def test_guessing_is_stopped_for_a_while_and_locks_nobody_out(api, monkeypatch):
    def status(secret):
        return api.http.get("/v1/jobs", headers=bearer(secret)).status_code

    assert status(api.token) == 200
    assert {status(n) for n in range(access.MOST_WRONG_TOKENS)} == {401}
    unseen = api.store.tokens.create("ada", "read")
    assert (status("another"), status(unseen), status(api.token)) == (429, 429, 200)
    monkeypatch.setattr(access, "WINDOW_SECONDS", 0)
    assert status(unseen) == 200


def test_only_a_named_origin_may_poll_from_a_browser(tmp_path):
    with services.service(tmp_path / "db", cors_origins=["https://team.example/"]) as api:
        for origin, allowed in ("https://team.example", True), ("https://other.example", False):
            asking = {"Origin": origin, "Access-Control-Request-Method": "GET"}
            asking["Access-Control-Request-Headers"] = "authorization, if-none-match"
            assert api.http.options("/v1/jobs", headers=asking).is_success == allowed
            headers = api.http.get("/v1/jobs", headers={"Origin": origin}).headers
            assert ("Access-Control-Allow-Origin" in headers) == allowed
            assert "Access-Control-Allow-Credentials" not in headers
