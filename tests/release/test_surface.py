"""The public surface changes only on purpose. CONTRIBUTING.md says how to record a change."""

import ast
import inspect
import json
import os
import re
from pathlib import Path

import pytest
import typer

import nmservice
from nmservice.cli.app import app

SNAPSHOTS = Path(__file__).with_name("snapshots")


def compare(name, lines):
    text = "".join(f"{line}\n" for line in lines)
    if os.environ.get("UPDATE_SNAPSHOTS"):
        (SNAPSHOTS / name).write_text(text)
    assert text.splitlines() == (SNAPSHOTS / name).read_text().splitlines()


def compare_growing(name, lines):
    """The file only grows. An older signature stays in it, and must still take the same calls."""
    lines = [re.sub(r"<function [^ ]+ at 0x\w+>", "...", line) for line in lines]
    recorded = (SNAPSHOTS / name).read_text().splitlines()
    if os.environ.get("UPDATE_SNAPSHOTS"):
        for before, line in zip([None, *lines], lines, strict=False):
            if line not in recorded:
                recorded.insert(recorded.index(before) + 1 if before else 0, line)
        (SNAPSHOTS / name).write_text("".join(f"{line}\n" for line in recorded))
    assert [line for line in lines if line not in recorded] == []
    gone = [old for old in recorded if old not in lines]
    assert [old for old in gone if not any(extends(new, old) for new in lines)] == []


def parameters(line):
    """The positional ones in order, then the others, each with its default."""
    given = ast.parse(f"def f{line[line.index('(') :]}: pass").body[0].args
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults
    pairs = [*zip(given.args, defaults, strict=True)]
    pairs += zip(given.kwonlyargs, given.kw_defaults, strict=True)
    shown = [(one.arg, default and ast.unparse(default)) for one, default in pairs]
    stars = [(star, "") for star, there in [("*", given.vararg), ("**", given.kwarg)] if there]
    return shown[: len(given.args)], set(shown + stars)


def extends(new, old):
    if "(" not in old or not new.startswith(old[: old.index("(") + 1]):
        return False
    (new_order, new_all), (old_order, old_all) = parameters(new), parameters(old)
    optional = all(default is not None for _, default in new_all - old_all)
    return new_order[: len(old_order)] == old_order and old_all <= new_all and optional


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("f(a, b=1, d=2, *, c=0, e=3, **more)", True),
        ("f(a, d=2, b=1, *, c=0, **more)", False),
        ("f(a, b=2, *, c=0, **more)", False),
        ("f(a, b=1, *, c=0, e, **more)", False),
        ("f(a, b=1, *, c=0)", False),
        ("g(a, b=1, *, c=0, **more)", False),
    ],
)
def test_only_optional_parameters_extend_a_signature(new, fits):
    assert extends(new, "f(a, b=1, *, c=0, **more)") == fits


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
    lines = (line for n in names for line in describe(n, getattr(nmservice, n)))
    compare_growing("python.txt", lines)


def test_commands_and_options():
    compare_growing("commands.txt", options("nmservice", typer.main.get_command(app)))


def test_routes(api):
    description = api.http.get("/openapi.json").json()
    compare("openapi.json", [json.dumps(description, indent=1, sort_keys=True)])
