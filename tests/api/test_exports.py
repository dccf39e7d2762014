import csv
import io
import json
import re

import pytest

from nmservice.api import exports, paging

EXTERNAL = {"x0": [1], "objective": {"type": "external"}}
FORMULAS = ["=1+1", "\n=1+1", "a;=1+1", "a\t@x", 'a;"=1+1"', "a\r\n +1", "\xa0-1", "\uff1d1"]


def told(api, spec, *outputs):
    """The path of a job that has a run with each of these outputs."""
    path = f"/v1/jobs/{api.submit(spec)}"
    for f, each in enumerate(outputs):
        (point,) = api.http.post(f"{path}/ask").json()["points"]
        body = {"id": point["id"], "f": -f, "outputs": each}
        api.http.post(f"{path}/tell", json=body).raise_for_status()
    return path


@pytest.mark.parametrize("text", FORMULAS)
def test_no_cell_is_a_formula_whichever_separator_a_spreadsheet_expects(text):
    written = exports.csv_text([[1, text, {"a": text}]])
    ((_, plain, in_json),) = csv.reader(io.StringIO(written, newline=""))
    assert (plain.replace("'", ""), json.loads(in_json)) == (text, {"a": text})
    for cell in plain, *re.split("[;\t\r\n]", written):
        assert not re.match(r'[\s"]*[=+\-@\uff1d]', cell)


def test_harmless_cells_are_left_alone():
    assert exports.csv_text([["a = b; c-d", -1.5, [-1]]]) == "a = b; c-d,-1.5,[-1]\r\n"


def test_each_scalar_output_gets_a_column(api):
    first, second = {"gain": 0.1, "curve": [1, 2], "x1": "own"}, {"late": True, "status": "=1"}
    path = told(api, EXTERNAL, first, second)
    text = api.http.get(f"{path}/evaluations?format=csv&outputs=columns").text
    names = "gain", "output:x1", "late", "output:status", "outputs", "status"
    assert [[row[name] for name in names] for row in csv.DictReader(io.StringIO(text))] == [
        ["0.1", "own", "", "", '{"curve": [1, 2]}', "ok"],
        ["", "", "true", "'=1", "{}", "ok"],
    ]
    as_before = csv.DictReader(io.StringIO(api.http.get(f"{path}/evaluations?format=csv").text))
    assert [json.loads(row["outputs"]) for row in as_before] == [first, second]


def test_a_page_of_large_rows_ends_early_and_the_next_goes_on(api, monkeypatch):
    monkeypatch.setattr(paging, "PAGE_CHARACTERS", 50_000)
    path = told(api, EXTERNAL, *[{"log": "x" * 10_000}] * 12)
    page = api.http.get(f"{path}/evaluations")
    assert len(page.content) < 62_000
    rest = api.http.get(f"{path}/evaluations", params={"cursor": page.json()["next"]})
    numbers = [row["number"] for each in (page, rest) for row in each.json()["items"]]
    assert numbers == list(range(1, 11))
