import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests import virtual
from tests.servers import until

QUICK = {"x0": [3], "objective": "(x1 - 1)^2", "stop": {"max_evaluations": 9}}
WAITING = {"x0": [3], "objective": {"type": "external"}}


def waiting(api):
    """A job that has started and will not change by itself."""
    id = api.submit(WAITING)
    until(lambda: api.job(id)["status"] == "running")
    return id


def test_rosenbrock_by_curl_on_real_ray_has_scipys_figures(server, curl):
    command = [curl, "-sS", "--noproxy", "*"]
    command += ["-H", f"Authorization: Bearer {server.token}", f"{server.url}/v1/jobs"]
    answer = subprocess.check_output([*command, "-d", json.dumps(virtual.SCIPY_ROSENBROCK)])
    job = server.wait(json.loads(answer)["id"])
    assert (job["progress"]["iterations"], job["progress"]["evaluations"]) == (85, 159)
    assert job["best"]["f"] == 8.177661197416674e-10
    assert job["stop"]["converged"]


def test_a_submitted_job_is_stored_with_every_default(api):
    response = api.http.post("/v1/jobs", json=virtual.ROSENBROCK)
    assert response.status_code == 202
    job = api.http.get(response.headers["Location"]).json()
    assert (job["id"], job["submitted_by"]) == (response.json()["id"], "owner")
    assert job["spec"]["stop"]["max_evaluations"] == 2000
    assert job["spec"]["method"]["name"] == "nelder-mead"
    assert api.job(api.submit(job["spec"]))["spec"] == job["spec"]


def test_an_idempotency_key_gives_the_same_job_or_a_conflict(api):
    def post(body):
        return api.http.post("/v1/jobs", json=body, headers={"Idempotency-Key": "k"})

    first, again = post(QUICK), post(dict(reversed(QUICK.items())))
    assert (again.status_code, again.json()["id"]) == (202, first.json()["id"])
    assert post({**QUICK, "seed": 1}).status_code == 409
    assert len(api.http.get("/v1/jobs").json()["items"]) == 1


def test_jobs_are_listed_in_pages(api):
    ids = [api.run(QUICK)["id"], waiting(api), waiting(api)]
    first = api.http.get("/v1/jobs?limit=2").json()
    rest = api.http.get("/v1/jobs", params={"cursor": first["next"]}).json()
    assert [job["id"] for job in first["items"] + rest["items"]] == ids[::-1]
    assert rest["next"] is None
    assert [job["id"] for job in api.http.get("/v1/jobs?status=finished").json()["items"]] == ids[
        :1
    ]


def test_an_unchanged_job_gives_304(api):
    path = f"/v1/jobs/{api.run(QUICK)['id']}"
    seen = {"If-None-Match": api.http.get(path).headers["ETag"]}
    assert api.http.get(path, headers=seen).status_code == 304
    api.http.post(f"{path}/resume", json={"stop": {"max_evaluations": 12}})
    assert api.http.get(path, headers=seen).status_code == 200


def test_wait_holds_the_answer_until_the_end_or_the_time(api):
    id, began = waiting(api), time.monotonic()
    assert api.job(id, wait=0.3)["status"] == "running"
    assert time.monotonic() - began >= 0.3
    with ThreadPoolExecutor(1) as thread:
        held = thread.submit(api.job, id, wait=60)
        api.http.post(f"/v1/jobs/{id}/cancel")
        assert held.result(30)["stop"]["reason"] == "cancelled"
    assert api.http.get(f"/v1/jobs/{id}?wait=61").status_code == 422


def test_steering_follows_the_jobs_state(api):
    path = f"/v1/jobs/{waiting(api)}"
    steps = [("resume", 409), ("pause", 200), ("pause", 409), ("resume", 200), ("", 409)]
    for action, status in [*steps, ("cancel", 200), ("resume", 409), ("", 204), ("pause", 404)]:
        response = api.http.post(f"{path}/{action}") if action else api.http.delete(path)
        assert response.status_code == status, action
    assert api.http.get(path).status_code == api.http.get("/v1/jobs/x").status_code == 404


def test_a_finished_job_is_taken_further_with_its_values(api):
    job = api.run(QUICK)
    path, before = f"/v1/jobs/{job['id']}/resume", api.rows(job["id"])
    assert "give a new `stop`" in api.http.post(path).json()["detail"]
    assert api.http.post(path, json={"stop": {"max_evaluations": 0}}).status_code == 422
    assert "a total" in api.http.post(path, json={"stop": {"max_evaluations": 5}}).json()["detail"]
    assert api.http.post(path, json={"stop": {"max_evaluations": 20}}).status_code == 200
    assert (
        api.wait(job["id"])["best"]["f"]
        == api.run({**QUICK, "stop": {"max_evaluations": 20}})["best"]["f"]
    )
    assert api.rows(job["id"])[: len(before)] == before


def test_a_plain_loop_of_ask_and_tell_finishes_an_external_job(api):
    path = f"/v1/jobs/{api.submit({**QUICK, **WAITING})}"
    while points := api.http.post(f"{path}/ask").json()["points"]:
        told = {"id": points[0]["id"], "f": (points[0]["x"][0] - 1) ** 2}
        job = api.http.post(f"{path}/tell", json=told).json()
    assert (job["status"], job["best"]["x"]) == ("finished", api.run(QUICK)["best"]["x"])
    assert api.http.post(f"{path}/tell", json=told).status_code == 200
    assert api.http.post(f"{path}/tell", json={**told, "f": -1}).status_code == 409


@pytest.mark.parametrize(
    ("told", "cause"), [({}, "give the value"), ({"f": 1, "error": "e"}, "not both")]
)
def test_tell_needs_a_value_or_an_error(api, told, cause):
    response = api.http.post(f"/v1/jobs/{waiting(api)}/tell", json={"id": 1, **told})
    assert (response.status_code, cause in response.text) == (422, True)


def test_health_cluster_and_metrics(api):
    api.run(QUICK)
    until(lambda: api.http.get("/readyz").is_success)
    until(lambda: api.http.get("/v1/cluster").json()["busy"] == 0)
    assert api.http.get("/v1/cluster").json().items() >= {"slots": 4, "nodes": 1}.items()
    assert 'nmservice_jobs{status="finished"} 1.0' in api.http.get("/metrics").text
    api.pool.nodes = []
    until(lambda: api.http.get("/readyz").status_code == 503)
    assert api.http.get("/healthz").is_success


def test_told_outputs_cannot_swamp_the_job(api):
    id, deep = waiting(api), json.loads("[" * 200 + "]" * 200)
    outputs = {"deep": deep, "long": "x" * 10**6, "mass": 2}
    api.http.post(f"/v1/jobs/{id}/tell", json={"id": 1, "f": 1, "outputs": outputs})
    kept = until(lambda: api.job(id)["best"])["outputs"]
    assert kept == {"deep": "(too large to keep)", "long": "(too large to keep)", "mass": 2}


def test_a_failed_job_is_repaired_with_a_new_file_and_time_out(api):
    files = {"model.py": "import time\ndef f(x): time.sleep(99)", "centre.txt": "1"}
    spec = {**QUICK, "objective": {"type": "python", "function": "model:f"}, "files": files}
    job = api.run({**spec, "evaluation": {"timeout": 0.05, "retries": 1}})
    assert job["status"] == "failed"
    mended = {"model.py": "def f(x): return (x[0] - int(open('centre.txt').read())) ** 2"}
    repair = {"files": mended, "evaluation": {"timeout": 60}}
    assert api.http.post(f"/v1/jobs/{job['id']}/resume", json=repair).status_code == 200
    job = api.wait(job["id"])
    assert job["best"]["x"] == api.run(QUICK)["best"]["x"]
    assert job["spec"]["evaluation"].items() >= {"timeout": 60, "retries": 1}.items()
