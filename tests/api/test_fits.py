"""Fits, reuse, failed runs' folders and large jobs over HTTP."""

import csv
import io
import zipfile

import numpy as np
import pytest

from tests import scenes, services

BOWL = {"x0": [3], "objective": "(x1 - 1)^2", "stop": {"max_evaluations": 10}}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with services.service(tmp_path_factory.mktemp("site") / "site.db") as site:
        yield site


def table(response):
    return list(csv.DictReader(io.StringIO(response.raise_for_status().text)))


def test_a_fit_has_its_series_as_json_and_csv(site):
    job = site.run({**scenes.RIVER, "stop": {"max_evaluations": 12}})
    path = f"/v1/jobs/{job['id']}/fit"
    fit, rows = site.http.get(path).json(), table(site.http.get(f"{path}?format=csv"))
    flow, depth = fit["series"]
    model = scenes.models["river"](job["best"]["x"])
    assert (fit["number"], flow["x"]) == (job["best"]["number"], model["day"][::2].tolist())
    assert flow["simulated"] == pytest.approx(model["flow"][::2])
    assert depth["simulated"] == pytest.approx(model["depth"][::2])
    assert [row["series"] for row in rows] == ["flow"] * 30 + ["depth"] * 30
    assert [float(row["measured"]) for row in rows] == flow["measured"] + depth["measured"]
    assert sum(float(row["residual"]) ** 2 for row in rows) == pytest.approx(job["best"]["f"])
    assert site.http.get(f"/v1/jobs/{site.run(BOWL)['id']}/fit").status_code == 404


def test_100_000_residuals_can_be_told_and_the_page_stays_small(site):
    id = site.submit({"x0": [1], "objective": {"type": "external", "returns": "residuals"}})
    path, residuals = f"/v1/jobs/{id}", np.sin(np.arange(100_000)).tolist()
    assert site.http.get(f"{path}/fit").status_code == 404
    for point in site.http.post(f"{path}/ask", json={"count": 1}).json()["points"]:
        told = site.http.post(f"{path}/tell", json={"id": point["id"], "residuals": residuals})
    assert told.json()["fit"]["points"] == 100_000
    assert site.http.get(f"{path}/fit").json()["series"][0]["residuals"] == residuals
    for route in f"{path}/samples", f"/jobs/{id}":
        assert len(site.http.get(route).raise_for_status().content) < 100_000


def test_a_failed_runs_folder_is_served_and_linked(site):
    script = "echo diverged > solver.lst; test {{x1}} = 3.0 && echo 1"
    objective = {"type": "command", "run": ["sh", "-c", script], "keep_failed": 1}
    id = site.run({**BOWL, "objective": objective, "stop": {"max_evaluations": 2}})["id"]
    (failed,) = (run["number"] for run in site.rows(id, "evaluations") if run["status"] == "failed")
    path = f"v1/jobs/{id}/evaluations/{failed}/folder"
    assert (
        zipfile.ZipFile(io.BytesIO(site.http.get(path).content)).read("solver.lst") == b"diverged\n"
    )
    assert f'href="../{path}"' in site.http.get(f"/jobs/{id}").text
    assert site.http.get(f"/v1/jobs/{id}/evaluations/{3 - failed}/folder").status_code == 404


def test_lists_events_and_pages_are_small_whatever_a_job_holds(site):
    model = "def f(x, data): return {'f': x[0]**2, 'curve': data[:9000], 'gain': 2.5}"
    objective = {"type": "python", "function": "m:f", "args": {"data": [0.125] * 300_000}}
    id = site.run({**BOWL, "objective": objective, "files": {"m.py": model}})["id"]
    routes = "", "/events", "/samples"
    pages = "/", f"/jobs/{id}", f"/compare?job={id}", f"/submit?from={id}", "/v1/jobs?limit=1"
    for path in *pages, *(f"/v1/jobs/{id}{route}" for route in routes[1:]):
        assert len(site.http.get(path).raise_for_status().content) < 200_000, path
    assert site.job(id)["spec"]["objective"]["args"] == objective["args"]
    assert "curve = [9,000 values]" in site.http.get(f"/jobs/{id}").text


def test_reused_and_imported_runs_are_marked(site):
    first = site.run(BOWL)
    files = {"old.csv": "x1,f\n7,36\n"}
    job = site.run({**BOWL, "reuse": [first["id"], "old.csv"], "files": files})
    rows = table(site.http.get(f"/v1/jobs/{job['id']}/evaluations?format=csv"))
    marks = {(row["origin"], row["imported"]) for row in rows}
    assert marks == {(first["id"], "false"), ("old.csv", "true"), ("", "false")}
    page = site.http.get(f"/jobs/{job['id']}?sort=number").text
    assert ">reused<" in page and ">imported<" in page


@pytest.mark.parametrize(
    ("entry", "cause"), [("0123456789abcdef", "neither a job's id"), ("old.csv", "old.csv, line 3")]
)
def test_a_bad_source_of_runs_is_refused_with_its_field(site, entry, cause):
    body = {**BOWL, "reuse": [entry], "files": {"old.csv": "x1,f\n7,36\nseven,1\n"}}
    answer = site.http.post("/v1/jobs", json=body)
    (fault,) = answer.json()["detail"]
    assert (answer.status_code, fault["loc"]) == (422, ["body", "reuse", 0])
    assert cause in fault["msg"]


def test_an_automatic_batch_is_the_slots_that_the_job_may_use(site):
    def batch(**evaluation):
        body = {**BOWL, "method": {"name": "quadratic", "batch": "auto"}, "evaluation": evaluation}
        return site.run(body)["spec"]["method"]["batch"]

    assert (batch(), batch(cpus=2), batch(max_parallel=3)) == (4, 2, 3)
