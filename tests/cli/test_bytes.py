"""Bytes that are not UTF-8, in each argument of each command."""

import inspect
import json
import os
import typing
from pathlib import Path

import pytest

from nmservice.cli import local, remote, tokens

pytestmark = pytest.mark.usefixtures("served")
LATIN = os.fsdecode(b"caf\xe9")
JOB = {"x0": [1], "objective": "x1^2", "stop": {"max_evaluations": 3}}


def text_arguments():
    """A command line for each parameter that takes text, with the bytes in that one."""
    for words, group in ([], local.app), ([], remote.app), (["token"], tokens.app):
        for entry in group.registered_commands:
            parameters = inspect.signature(entry.callback).parameters
            required = [name for name, each in parameters.items() if each.default is each.empty]
            for name, kind in typing.get_type_hints(entry.callback).items():
                if kind in (str, str | None, list[str] | None):
                    line = [*words, entry.name or entry.callback.__name__]
                    line += [LATIN if each == name else "a" for each in required]
                    flag = name.replace("_", "-")
                    line += [] if name in required else [f"--{flag}", LATIN]
                    yield flag, line


def test_text_is_refused_by_its_name(nmservice):
    cases = list(text_arguments())
    assert len(cases) > 30
    for flag, line in cases:
        assert nmservice(*line).refusal() == f"{flag}: it holds bytes that are not UTF-8"


@pytest.mark.parametrize(
    "line",
    [[LATIN], [f"--{LATIN}"], ["list", "--limit", LATIN], ["export", "a", LATIN], ["run", LATIN]],
)
def test_any_other_word_is_refused_in_one_line(nmservice, line):
    assert nmservice(*line).refusal()


def test_the_environment_is_checked_too(nmservice, served, monkeypatch):
    monkeypatch.setenv("NMSERVICE_URL", f"{served.url}/{LATIN}")
    assert "not UTF-8" in nmservice("list").refusal()


def test_paths_may_hold_any_bytes(nmservice, served, monkeypatch):
    Path(LATIN).mkdir()
    monkeypatch.chdir(LATIN)
    Path(file := f"{LATIN}.yaml").write_text(json.dumps(JOB))
    assert nmservice("check", file).code == 0
    assert nmservice("run", file, "--export", f"{LATIN}.csv", "--plot", f"{LATIN}.html").code == 0
    assert nmservice("run", file, "--data-dir", LATIN).code == 0
    assert nmservice("token", "create", "a", "--data-dir", LATIN).code == 0
    id = nmservice("submit", file, "--wait", "--json").json["id"]
    assert nmservice("export", id, "-o", f"{LATIN}.jsonl").code == 0
    assert nmservice("plot", id, "-o", f"{LATIN}.htm").code == 0
    assert nmservice("plot", id, "-o", f"{LATIN}.htm", "--json").json["id"] == id
    assert {path.suffix for path in Path().iterdir()} >= {".csv", ".html", ".jsonl", ".htm"}
