"""Bad requests get a 4xx that names the field and the cause, and store nothing."""

import json
import resource

import psutil
import pytest

from tests import services

JOB = {"x0": [1, 2], "objective": "x1 + x2"}
MB = 2**20


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with services.service(tmp_path_factory.mktemp("api") / "db") as service:
        yield service
        assert service.http.get("/v1/jobs").json()["items"] == []


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b'{"x0": [1,', "invalid JSON"),
        (b"[1]", "must be a JSON object"),
        (b"", "objective"),
        (b'{"x0": [NaN], "objective": "x1"}', "finite"),
        (b'{"x0": [1e999], "objective": "x1"}', "finite"),
        (b'{"x0": [1], "x0": [2], "objective": "x1"}', "'x0' is given twice"),
        (b'{"x0": [1], "objective": "x1", "name": "\\ud800"}', "Unicode"),
        (b'{"name": "\xff"}', "Unicode"),
        (b"[" * 100_000, "nested too deeply"),
        (b'{"seed": %s}' % (b"9" * 5000), "invalid JSON"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_json(api, body, cause):
    response = api.http.post("/v1/jobs", content=body)
    assert response.status_code == 422
    assert cause in response.text


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        ({"metod": "box"}, "metod", "'method'"),
        ({"gôal": "maximize"}, "gôal", "'goal'"),
        ({"starts": 1001}, "starts", "1000"),
        ({"seed": 1e300}, "seed", "at most"),
        ({"evaluation": {"retries": 101}}, "evaluation.retries", "100"),
        ({"timeout": 5}, "timeout", "evaluation.timeout"),
        ({"method": "scipy"}, "method", "{preset: scipy}"),
        ({"stop": {"max_evals": 5}}, "stop.max_evals", "max_evaluations"),
        ({"method": "nelder_mead"}, "method", "nelder-mead"),
        ({"bounds": [[3, 0], None]}, "bounds.0", "lower (3.0) is above upper (0.0)"),
        ({"bounds": [[0, 3]]}, "bounds", "length 1, but x0 has length 2"),
        ({"bounds": [[2, 3], None]}, "x0.0", "outside its bounds"),
        ({"x0": ["1", 2]}, "x0.0", "number"),
        ({"x0": [True, 2]}, "x0.0", "number"),
        ({"x0": []}, "variables", "at least one variable"),
        ({"objective": "x1 + x3"}, "objective", "x3"),
        ({"objective": "__import__('os').system('true')"}, "objective", "__import__"),
        ({"objective": "x1.__class__"}, "objective", "'.'"),
        ({"objective": {"type": "python", "function": "model"}}, "objective", "module:name"),
        ({"constraints": ["x1 + x2"]}, "constraints.0", "<="),
        ({"files": {"../x": ""}}, "files", ".."),
        ({"name": "a\x1b[2J"}, "name", "control character"),
        ({"starts": 3}, "starts", "bound on every variable"),
        ({"x0": [1] * 200, "bounds": [[0, 2]] * 200, "starts": 251}, "starts", "at most 250"),
        ({"evaluation": {"timeout": 0}}, "evaluation.timeout", "greater than 0"),
        ({"evaluation": {"cpus": 1.5}}, "evaluation.cpus", "whole number"),
        ({"evaluation": {"resources": {"CPU": 1}}}, "evaluation.resources.CPU", "use cpus"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_fields(api, change, field, cause):
    response = api.http.post("/v1/jobs", json=JOB | change)
    assert response.status_code == 422
    (fault,) = response.json()["detail"]
    assert ".".join(map(str, fault["loc"])).startswith(f"body.{field}")
    assert cause in fault["msg"]


def chunks(megabytes):
    return (b" " * MB for _ in range(megabytes))


GRID = {"bounds": [[0, 3]] * 2, "method": {"name": "grid", "points": 3163}}
PAST_A_LIMIT = {
    "bytes": (lambda: b" " * (64 * MB + 1), 413, "64 MB"),
    "bytes with no length": (lambda: chunks(2000), 413, "64 MB"),
    "values": (lambda: b'{"x0": [%s0]}' % (b"[]," * 20 * MB), 413, "JSON values"),
    "variables": (lambda: json.dumps(JOB | {"x0": [1] * 1001}), 422, "1000"),
    "characters": (lambda: json.dumps(JOB | {"objective": "1+" * 50_000 + "1"}), 422, "100"),
    "brackets": (lambda: json.dumps(JOB | {"objective": "(" * 101 + "1" + ")" * 101}), 422, "100"),
    "grid": (lambda: json.dumps(JOB | GRID), 422, "10,000,000"),
}


@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_input_past_a_limit_is_refused_under_a_memory_cap(server, limit):
    body, status, cause = PAST_A_LIMIT[limit]
    process = psutil.Process(server.process.pid)
    before = process.rlimit(resource.RLIMIT_DATA)
    process.rlimit(resource.RLIMIT_DATA, (process.memory_info().data + 300 * MB, before[1]))
    try:
        response = server.http.post("/v1/jobs", content=body())
    finally:
        process.rlimit(resource.RLIMIT_DATA, before)
    assert response.status_code == status
    assert cause in response.text
    assert len(response.text) < 1000


def test_a_tower_of_powers_is_an_infinity_that_hangs_nothing(server):
    job = server.run({"x0": [1], "objective": "9^9^9^9 + x1"})
    assert (job["stop"]["reason"], job["best"]) == ("exhausted", None)
