import json

import pytest
from pydantic import TypeAdapter, ValidationError

from nmservice.spec.objectives.union import Objective
from nmworker.task import File

adapter = TypeAdapter(Objective)
FILES = {"deck": File(b"r = {{a}}\n"), "typo": File(b"\n{{aa}}"), "sim": File(b"")}


def checked(given):
    objective = adapter.validate_python(given)
    objective.check(["a", "b"], FILES)
    return objective


def command(**keys):
    return {"type": "command", "run": ["./sim"], **keys}


GOOD = [
    ("a^2 + b", "expression", False),
    ({"type": "python", "function": "pkg.model:f", "args": {"n": [1, None]}}, "python", False),
    ({"function": "my-model.py:Model.f"}, "python", False),
    ({"type": "external"}, "external", False),
    ({"run": ["sleep", 1, 0.5]}, "command", False),
    (command(templates=["./deck"], outputs={"g": "g=(.*)"}, value="g + a"), "command", False),
    (command(outputs={"g": {"file": "out"}}, constraints=["g <= b"]), "command", True),
    (command(protocol="nomad"), "command", False),
    (command(protocol={"name": "nomad", "output_types": "OBJ EB"}), "command", True),
    (command(protocol="dakota"), "command", False),
    (command(protocol={"name": "dakota", "inequalities": 2}), "command", True),
]


@pytest.mark.parametrize(("given", "kind", "constrained"), GOOD)
def test_good_objectives_survive_a_round_trip(given, kind, constrained):
    objective = checked(given)
    assert (objective.type, objective.constrained) == (kind, constrained)
    stored = adapter.dump_json(objective, warnings="error")
    assert checked(json.loads(stored)) == adapter.validate_json(stored) == objective
    assert checked(objective) == objective


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 0


@pytest.mark.parametrize(
    ("given", "location", "message"),
    [
        (3, (), "expected text, or a mapping"),
        ({}, ("type",), "the type is missing"),
        ({"type": "comand"}, ("type",), "did you mean 'command'?"),
        ({"type": []}, ("type",), "unknown type of objective"),
        ("a + c", ("expression",), "unknown name 'c'"),
        ("a\0", ("expression",), "NUL"),
        ({"type": "python"}, ("function",), "required"),
        ({"function": "model.misfit"}, ("function",), "'module:name'"),
        ({"function": "m:f", "arg": {}}, ("arg",), "did you mean 'args'?"),
        ({"function": "m:f", "args": {"a": [float("nan")]}}, ("args",), "finite"),
        ({"function": "m:f", "args": {"a": ["\ud800"]}}, ("args",), "invalid Unicode"),
        ({"function": "m:f", "args": nested(80)}, ("args",), "nested too deeply"),
        (command(run="./sim deck"), ("run",), "no shell"),
        (command(run=[]), ("run",), "at least 1"),
        (command(run=[""]), ("run", 0), "empty"),
        (command(run=["./other"]), ("run", 0), "job's files; list it under `files`"),
        (command(run=["sim", "{{c}}"]), ("run", 1), "unknown variable 'c'"),
        (command(run=["sim", True]), ("run", 1), "string"),
        (command(templates=["decks"]), ("templates", 0), "did you mean 'deck'?"),
        (command(templates=["deck", "typo"]), ("templates", 1), "typo: {{aa}} on line 2"),
        (command(outputs={"g": "("}), ("outputs", "g", "pattern"), "not a regular expression"),
        (command(outputs={"g": "(a)(b)"}), ("outputs", "g", "pattern"), "has 2 groups"),
        (command(outputs={"g": {"file": "../x"}}), ("outputs", "g", "file"), "'..'"),
        (command(outputs={"g": {"file": "/x"}}), ("outputs", "g", "file"), "relative"),
        (command(outputs={"a": "(.)"}), ("outputs", "a"), "already the name"),
        (command(outputs={"gain": "(.)"}, value="gian"), ("value",), "did you mean 'gain'?"),
        (command(constraints=["a <= 1", "b"]), ("constraints", 1), "must compare"),
        (command(protocol="dakotta"), ("protocol", "name"), "did you mean 'dakota'?"),
        (command(residuals=["a"], value="a"), ("value",), "sum of its squared residuals"),
        (
            command(protocol={"name": "nomad", "output_types": "OBJ OBJ"}),
            ("protocol", "output_types"),
            "expected one OBJ, found 2",
        ),
        (
            command(protocol={"name": "dakota", "inequalities": [{"name": "g", "lower": 1}]}),
            ("protocol", "inequalities", 0, "lower"),
            "upper: null",
        ),
    ],
)
def test_errors_have_a_plain_location_and_a_cause(given, location, message):
    with pytest.raises(ValidationError) as caught:
        checked(given)
    (error,) = caught.value.errors()
    assert error["loc"] == location
    assert message in error["msg"]


def test_the_schema_shows_the_short_forms():
    schema = adapter.json_schema()
    assert {"type": "string"} in schema["anyOf"]
    assert len(schema["anyOf"]) == 5
    keys = schema["$defs"]["CommandObjective"]["properties"]
    assert schema["$defs"]["Output"]["anyOf"][0]["anyOf"][0]["type"] == "string"
    assert {"enum": ["nomad", "dakota"], "type": "string"} in keys["protocol"]["anyOf"]
