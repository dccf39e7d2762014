"""The public surface changes only on purpose. CONTRIBUTING.md says how to record a change."""

import inspect
import json
import os
from pathlib import Path

import typer

import nmservice
from nmservice.cli.app import app

SNAPSHOTS = Path(__file__).with_name("snapshots")


def compare(name, lines):
    text = "".join(f"{line}\n" for line in lines)
    if os.environ.get("UPDATE_SNAPSHOTS"):
        (SNAPSHOTS / name).write_text(text)
    assert text.splitlines() == (SNAPSHOTS / name).read_text().splitlines()


def signature(function):
    """What a caller depends on: names, order, kinds and defaults."""
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([one.replace(annotation=one.empty) for one in parameters])


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("nmservice")


def describe(name, thing):
    if inspect.isfunction(thing):
        yield f"{name}{signature(thing)}"
        return
    yield name
    if inspect.ismodule(thing):
        members = {
            key: value
            for key, value in vars(thing).items()
            if getattr(value, "__module__", "") == thing.__name__
        }
    elif inspect.isclass(thing):
        classes = [kind for kind in reversed(thing.__mro__) if is_ours(kind)]
        members = {key: None for kind in classes for key in inspect.get_annotations(kind)}
        members |= {key: value for kind in classes for key, value in vars(kind).items()}
    else:
        return
    for key, value in sorted(members.items()):
        if key == "__init__" or not key.startswith(("_", "model_")):
            yield from describe(f"{name}.{key}", value)


def options(name, command):
    yield name
    for one in command.params:
        parts = [*one.opts, *one.secondary_opts, one.envvar and f"${one.envvar}"]
        yield " ".join([name, *filter(None, parts)])
    for key, inner in sorted(getattr(command, "commands", {}).items()):
        yield from options(f"{name} {key}", inner)


def test_python_names_and_signatures():
    names = nmservice.__all__
    compare("python.txt", (line for n in names for line in describe(n, getattr(nmservice, n))))


def test_commands_and_options():
    compare("commands.txt", options("nmservice", typer.main.get_command(app)))


def test_routes(api):
    description = api.http.get("/openapi.json").json()
    compare("openapi.json", [json.dumps(description, indent=1, sort_keys=True)])
