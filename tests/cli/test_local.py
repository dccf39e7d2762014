"""The commands that need neither a server nor Ray."""

import re
import subprocess
import sys

import jsonschema
import pytest
import typer

from nmservice import __version__
from nmservice.cli.app import app
from nmservice.spec import jobfile
from nmservice.spec.job import JobSpec
from tests.client.support import EXTERNAL, ROSENBROCK
from tests.manual import ROOT, blocks

COMMANDS = typer.main.get_command(app).commands
SHORT_FORMS = [
    {"method": "hooke-jeeves"},
    {"method": {"restart": "kelley", "simplex": "regular"}},
    {"stop": {"max_evaluations": 1e4, "rules": ["variance"]}},
    {"objective": {"run": ["solver", 2], "protocol": {"name": "dakota", "inequalities": 2}}},
]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "nmservice", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "typer" in imported
    assert not imported & {"ray", "numpy", "fastapi", "sqlalchemy", "httpx", "plotly"}


def test_every_option_has_help_and_is_in_the_docs(nmservice):
    page = (ROOT / "docs/command-line.md").read_text()
    for command in [*COMMANDS.values(), *COMMANDS["token"].commands.values()]:
        assert command.help
        for parameter in command.params:
            assert parameter.help, parameter.name
            flags = [flag for flag in parameter.opts if flag.startswith("-")]
            assert not flags or any(flag in page for flag in flags), flags
    assert all(name in nmservice().out for name in COMMANDS)
    assert nmservice("--version") == (0, f"nmservice {__version__}\n", "")


def test_each_option_of_serve_is_also_a_variable():
    for option in COMMANDS["serve"].params:
        assert option.envvar == f"NMSERVICE_{option.name.upper()}"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("chek", "Did you mean 'check'"),
        ("run", "Missing argument"),
        ("run job.yaml --workers 0", "--workers"),
        ("run missing.yaml", "No such file"),
        ("check .", "Is a directory"),
        ("run job.yaml --data-dir job.yaml/data", "Not a directory"),
        ("run job.yaml --plot missing/report.html", "there is no folder missing"),
        ("list --url localhost", "not a server's URL"),
        ("token list", "holds no database"),
        ("token list --database mysql://db", "postgresql://"),
    ],
)
def test_a_mistake_gives_one_line(nmservice, job_file, arguments, cause):
    job_file(ROSENBROCK)
    assert cause in nmservice(*arguments.split()).refusal()


@pytest.mark.parametrize("command", ["check", "run", "submit"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x0: [1]\nobjective: x1\nmethod: nelder", "line 3: method.name: unknown method 'nelder'"),
        ("x0: [1]\nobjective: y", "line 2: objective.expression: unknown name 'y'"),
        (
            "objective: x1\nx0:\n- 1\n- '2'",
            "line 4: x0[1]: Input should be a valid number, not the",
        ),
        ("x0: [1]\nx0: [2]", "line 2: the key 'x0' is given twice"),
        ("x0: [1]\nobjective: x1\nfiles: [gone.py]", "line 3: files: 'gone.py'"),
        ('x0: [1]\nobjective: {run: [a], outputs: {"\\e[2J\\n": 1}}', "line 2: objective"),
    ],
)
def test_a_faulty_job_file_gives_its_line(nmservice, job_file, request, command, text, message):
    if command == "submit":
        request.getfixturevalue("served")
    refusal = nmservice(command, job_file(text)).refusal()
    assert refusal.startswith(f"job.yaml, {message}")
    assert refusal.isprintable()


def test_check_shows_the_rendered_input_and_the_outputs(nmservice, job_file, folder):
    (folder / "deck.txt").write_text("gain = {{r}}\n")
    objective = {"run": ["cat", "deck.txt"], "templates": ["deck.txt"], "value": "2 * gain"}
    objective |= {"outputs": {"gain": r"gain = (\S+)"}, "constraints": ["gain <= 4"]}
    variables = [{"name": "r", "start": 4.5}, {"name": "idle", "start": 3, "type": "integer"}]
    code, out, err = nmservice("check", job_file({"variables": variables, "objective": objective}))
    assert code == 0
    for part in (
        "  idle  3\n",
        "Input: deck.txt\n  gain = 4.5",
        "Outputs\n  gain  4.5",
        "Value: 9.0",
    ):
        assert part in out
    assert "broken by 0.5" in out
    assert "never given idle" in err
    report = nmservice("check", "job.yaml", "--json").json
    assert (report["f"], report["inputs"]) == (9, {"deck.txt": "gain = 4.5\n"})


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_failure_shows_its_cause_and_a_file_that_was_not_sent(nmservice, job_file, command):
    job_file("def f(x): return 0", "model.py")
    code, out, err = nmservice(command, job_file({"x0": [1], "objective": {"function": "model:f"}}))
    assert code == 1
    assert "No module named 'model'" in out
    assert "model.py is not sent with the job" in err


@pytest.mark.parametrize(
    ("spec", "reason"),
    [(EXTERNAL, "external"), ({**ROSENBROCK, "constraints": ["x1 >= 0"]}, "x1 >= 0")],
)
def test_check_does_not_run_what_a_job_would_not(nmservice, job_file, spec, reason):
    result = nmservice("check", job_file(spec), "--json")
    assert (result.code, "f" in result.json) == (0, False)
    assert reason in result.json["not_run"]


def test_check_prints_an_infinite_value_as_strict_json(nmservice, job_file):
    report = nmservice("check", job_file({"x0": [1], "objective": "inf"}), "--json").json
    assert (report["status"], report["f"]) == ("ok", None)


def test_the_schema_takes_the_examples_and_refuses_mistakes(nmservice):
    schema = jsonschema.Draft202012Validator(nmservice("schema").json)
    examples = [jobfile.parse(path.read_bytes()) for path in ROOT.glob("examples/*/job.yaml")]
    assert len(examples) >= 4
    for job in [*examples, *map(jobfile.parse, blocks("jobs.md", "yaml")), EXTERNAL]:
        schema.validate(job)
    for form in SHORT_FORMS:
        JobSpec.model_validate(ROSENBROCK | form)
        schema.validate(ROSENBROCK | form)
    for mistake in {"stop": {"max_evals": 5}}, {"goal": "max"}, {"files": [1]}, {"method": "nm"}:
        assert not schema.is_valid(ROSENBROCK | mistake)
    assert not schema.is_valid({"objective": "1"})


def test_tokens_take_effect_on_a_running_server(nmservice, served, monkeypatch, job_file):
    database = "--database", served.store.database.url
    made = nmservice("token", "create", "viewer", *database)
    assert re.fullmatch(r"nms_\S+\n", made.out)
    monkeypatch.setenv("NMSERVICE_TOKEN", made.out)
    assert nmservice("list", "--json").json == []
    assert "may only read" in nmservice("submit", job_file(EXTERNAL)).refusal(4)
    assert "already" in nmservice("token", "create", "viewer", *database).refusal()
    assert re.search(r"viewer +read", nmservice("token", "list", *database).out)
    assert nmservice("token", "revoke", "viewer", *database).code == 0
    assert "revoked" in nmservice("list").refusal(4)
    assert nmservice("token", "list", "--json", *database).json == []


def test_check_keeps_its_folder_and_names_what_the_run_wrote(nmservice, job_file, folder):
    job = job_file({"x0": [2], "objective": {"run": ["sh", "-c", "echo {{x1}} | tee listing.txt"]}})
    assert "listing.txt" in nmservice("check", job, "--keep", "kept").out
    assert (folder / "kept" / "listing.txt").read_text() == "2.0\n"
    assert "is not empty" in nmservice("check", job, "--keep", "kept").refusal()


def test_check_refuses_what_submit_would(nmservice, job_file, folder):
    (folder / "mesh.bin").write_bytes(b"\xff" * 55 * 2**20)
    job = job_file({"x0": [2], "objective": "x1", "files": ["mesh.bin"]})
    assert "a server takes 64 MB" in nmservice("check", job).refusal()


def test_toml_is_named(nmservice, job_file):
    job = job_file('x0 = [1]\nobjective = "x1"', "job.toml")
    assert "TOML is not supported" in nmservice("check", job).refusal()


def test_no_far_fetched_suggestion(nmservice, job_file):
    job = job_file({"x0": [1], "objective": "x1", "method": {"executor": 1}})
    assert "reflection?" not in nmservice("check", job).refusal().replace("'", "")
