"""The manual's examples that no other test runs, and its links."""

import os
import re
import subprocess

import pytest

from nmservice.spec import jobfile
from tests import virtual
from tests.manual import ROOT, blocks

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def shell(script, api, folder):
    env = os.environ | {"NMSERVICE_URL": api.url, "NMSERVICE_TOKEN": api.token, "no_proxy": "*"}
    command = ["bash", "-e", "-o", "pipefail", "-c", script]
    return subprocess.check_output(command, env=env, cwd=folder, text=True)


def test_the_requests_of_the_api_page(api, tmp_path, curl):
    printed = shell("".join(blocks("api.md", "sh")), api, tmp_path)
    assert '"converged":true' in printed
    assert "event: end" in printed
    assert (tmp_path / "evaluations.csv").read_text().startswith("number,status")
    newest = api.http.get("/v1/jobs").json()["items"][0]
    assert (newest["best"]["f"], newest["progress"]["failed"]) == (0.42, 1)


def test_the_readmes_request(api, tmp_path, curl):
    (script,) = [block for block in blocks("../README.md", "sh") if "curl" in block]
    assert "8.177661197416674e-10" in shell(script, api, tmp_path)


def test_the_readmes_python():
    (script,) = blocks("../README.md", "python")
    exec(script, names := {})
    assert names["result"].x == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("text", blocks("jobs.md", "yaml"), ids=["shortest", "fuller"])
def test_the_jobs_of_the_jobs_page(text, tmp_path):
    (tmp_path / "job.yaml").write_text(text)
    job = virtual.run(jobfile.load(tmp_path / "job.yaml"), lookahead=False).job
    assert job.status == "finished"
    assert job.best


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
