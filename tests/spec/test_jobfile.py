import json
import random
import subprocess
import sys

import pytest

from nmservice.spec.jobfile import JobFileError, inline_files, line_of, load, parse

CLEAN = """\
# 20 °C, as measured
name: Größe 1
variables:
  - {name: y, start: 1e-6}
  - name: on
    start: 2  # mm
    lower: -1.5E+3
objective: y + on
"""
BODY = {
    "name": "Größe 1",
    "variables": [{"name": "y", "start": 1e-6}, {"name": "on", "start": 2, "lower": -1500.0}],
    "objective": "y + on",
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
VARIANTS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ENCODINGS},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", " \t\n")},
    "cp1252 comment": b"# \x93caf\xe9\x94 \x85\n" + CLEAN.encode(),
    "tabs": CLEAN.replace(": ", ":\t").replace("  # ", "\t\t# ") + "\t\n\t# end",
    "markers": f"%YAML 1.1\n---\n{CLEAN}...\n---\n",
    "json": json.dumps(BODY),
    "json with tabs": json.dumps(BODY, indent="\t", ensure_ascii=False).encode("utf-16"),
    "json with a last comma": json.dumps(BODY, indent="\t").replace("\n}", ",\n}"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(name):
    assert parse(VARIANTS[name]) == BODY


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "a: [1e3, .5, 010, 10_000, '1', 1:30, 2024-01-02]",
            [1e3, 0.5, 10, 10**4, "1", "1:30", "2024-01-02"],
        ),
        ("a: [y, n, no, True, null, ~]", ["y", "n", "no", True, None, None]),
        ("a: [1,2,3]", [1, 2, 3]),
        ("name: 1.10", "1.10"),
        ('{"bounds": [[-Infinity, Infinity]]}', [[None, None]]),
        ("objective: {run: [true, 007, 1.10, -1e3]}", {"run": ["true", "007", "1.10", "-1e3"]}),
        ("objective: {outputs: {on: 'a\tb', 1: x}}", {"outputs": {"on": "a\tb", "1": "x"}}),
        ("evaluation: {lookahead: off}", {"lookahead": False}),
        ("bounds: [[-.inf, .inf], [.inf, 1]]", [[None, None], [".inf", 1]]),
        ("files:\n  Makefile: |\n    a:\tb\n    \tcc\n", {"Makefile": "a:\tb\n\tcc\n"}),
        ("files:\n  a.tsv: |\n    \t# b\n    c\n", {"a.tsv": "\t# b\nc\n"}),
        ("a: [&r {b: 1, c: 2}, {<<: *r, c: 3}]", [{"b": 1, "c": 2}, {"b": 1, "c": 3}]),
        ('a: "\\ud83d\\ude00"', "\U0001f600"),
    ],
)
def test_what_values_mean(text, expected):
    assert list(parse(text).values()) == [expected]


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))
ERRORS = {
    "the key 'a' is given twice, first on line 1": ("a: 1\nb: 2\na: 3", 3),
    "the key 'b' is given twice": ('{"b": 1,\n "b": 2}', 2),
    "a tab indents this line": ("a:\n\tb: 1", 2),
    "'caf?' is not in UTF-8": (b"a: 1\nname: caf\xe9", 2),
    "this line is not in UTF-8": ('a: 1\nname: "表示"'.encode("cp932"), 2),
    "no-break space": ("a: 1\nb:\xa02\nc: 3", 2),
    "copied from a web page": ("a:\n\xa0\xa0b: 2", 2),
    "0,5: write decimals with a point": ("a: 1\nstart: 0,5", 2),
    "with a point, not a comma": ("a: 1\nb: {start: 0,5}", 2),
    "a space after every comma": ("x0: [0,5, 1,25]", 1),
    "too large a number": ('{"a":\n1e999}', 2),
    "text that holds {{name}}": ("a: 1\nrun: [sim, {{x}}]", 2),
    "quotes around text that holds": ("run: [sim, --x={{x}}]", 1),
    "'single quotes'": ('a: 1\ngain: "(\\S+)"', 2),
    "that begins on line 1": ("a: [1, 2\nb: 3", 2),
    "comments begin with #": ('{\n// note\n"a": 1, "b": {"c": 2}}', 2),
    "or quote 'no'": ("objective:\n  args: {verbose: no}", 2),
    "are not supported": ("a: !!python/object/apply:os.getcwd []", 1),
    "a second document": ("a: 1\n---\nb: 2", 2),
    "found nothing": ("# only this\n", 1),
    "found a list": ("- a", 1),
    "U+0000": ("a: 1\nb: \0", 2),
    "half of a character": ('{"a": "\\ud800"}', 1),
    "refers to nothing": ("a: &a [*a]", 1),
    "aliases make the job too large": (BOMB, 16),
    "nested too deeply": ("a: " + "[" * 5000, 1),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors_give_the_line_and_the_cause(message):
    content, line = ERRORS[message]
    with pytest.raises(JobFileError) as caught:
        parse(content)
    assert message in str(caught.value)
    assert str(caught.value).startswith(f"line {line}: ")


def damage(seed, count):
    rng, read = random.Random(seed), 0
    pieces = [*"[]{}:,-?&*!|>'\"%@`#\\\t\n \x85\u2028", "<<", "\\U9", "!!", "---\n", "%TAG ", "\\x"]
    for _ in range(count):
        text = rng.choice([CLEAN, VARIANTS["json"], VARIANTS["markers"]])
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(pieces) + text[at + rng.randrange(3) :]
        try:
            json.dumps(parse(text), allow_nan=False, ensure_ascii=False).encode()
            read += 1
        except JobFileError as error:
            assert error.line, text
    return read


def test_damaged_files_are_read_or_refused():
    assert 50 < damage(0, 500) < 450


def test_the_line_of_a_location(tmp_path):
    (path := tmp_path / "job.yaml").write_bytes(CLEAN.encode("utf-16"))
    assert line_of(path, ("body", "variables", 1, "lower")) == 7
    assert line_of(path, ("variables", 1, "upper")) == 5
    assert line_of(path, ("objective", "expression")) == 8
    assert line_of(path, ("stop",)) is None
    assert line_of(json.dumps(BODY, indent="\t"), ("variables", 0, "start")) == 6


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "mes modèles"
    (folder / "lib a" / "__pycache__").mkdir(parents=True)
    (folder / "lib a" / "__pycache__" / "é.pyc").write_bytes(b"")
    (folder / "lib a" / "é.py").write_bytes(b"\xef\xbb\xbfa\r\n")
    (folder / "deck").write_bytes(b"\xb0{{x1}}\r\n")
    (folder / "sim").write_bytes(b"#!")
    (folder / "sim").chmod(0o755)
    return folder


def test_files_folders_and_templates_are_read_beside_the_job_file(folder):
    (folder / "job.yaml").write_text("files: [./sim, lib a/]\nobjective: {templates: [deck]}")
    assert load(folder / "job.yaml")["files"] == {
        "sim": {"base64": "IyE=", "executable": True},
        "lib a/é.py": "\ufeffa\r\n",
        "deck": {"base64": "sHt7eDF9fQ0K", "executable": False},
    }


def test_contents_that_are_given_are_kept(folder):
    body = {"files": {"deck": "own"}, "objective": {"templates": ["./deck"]}}
    assert inline_files(body, folder) == body
    assert inline_files({"x0": [1]}, folder) == {"x0": [1]}
    assert list(inline_files({"files": ["lib a\\é.py"]}, folder)["files"]) == ["lib a/é.py"]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("../x", "in or below"),
        ("/x", "in or below"),
        ("missing.py", "No such file"),
        ("[a]", "expected a path"),
        ("lib a", "a link to a folder that contains it"),
    ],
)
def test_a_path_that_cannot_be_sent(folder, entry, message):
    (folder / "lib a" / "loop").symlink_to(folder / "lib a")
    (folder / "job.yaml").write_text(f"files:\n  - sim\n  - {entry}")
    with pytest.raises(JobFileError, match=rf"job\.yaml, line 3: files: .*{message}"):
        load(folder / "job.yaml")


def test_too_much_to_send(folder):
    for name in "ab":
        with (folder / name).open("wb") as file:
            file.truncate(33 * 2**20)
    with pytest.raises(JobFileError, match="pass 64 MB"):
        inline_files({"files": ["a", "b"]}, folder)


def test_a_very_large_job_must_be_json(monkeypatch):
    monkeypatch.setattr("nmservice.spec.document.MAX_VALUES", 10)
    assert parse(json.dumps({"x0": [1] * 20})) == {"x0": [1] * 20}
    with pytest.raises(JobFileError, match="as JSON"):
        parse(f"x0: {[1] * 20}")


def test_it_loads_without_the_heavy_libraries():
    code = "import sys, nmservice.spec.jobfile; print({'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
