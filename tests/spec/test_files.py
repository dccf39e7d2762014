import pytest
from pydantic import TypeAdapter, ValidationError

from nmservice.spec.files import Files
from nmworker.task import File

adapter = TypeAdapter(Files)


def test_text_bytes_and_run_bits():
    given = {
        "données 1/a.txt": "é\r\n",
        "sim": {"base64": "AP8=\n", "executable": True},
        "..b": File(b"1"),
    }
    files = adapter.validate_python(given)
    assert list(files.values()) == [File(b"\xc3\xa9\r\n"), File(b"\0\xff", True), File(b"1")]
    assert adapter.validate_json(adapter.dump_json(files)) == files


@pytest.mark.parametrize(
    "name",
    [
        "../x",
        "/x",
        "a/../../x",
        "..",
        "",
        ".",
        "a//b",
        "a/",
        "a\0",
        "a\n",
        "..\\x",
        "C:/x",
        "\ud800",
    ],
)
def test_a_name_that_leaves_the_folder_or_is_no_name_is_refused(name):
    with pytest.raises(ValidationError, match="the file name"):
        adapter.validate_python({name: ""})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["model.py"], "only in a job file"),
        ({"é" * 128: ""}, "too long"),
        ({"a.py": "", "A.py": ""}, "the same file"),
        ({"é": "", "e\u0301": ""}, "the same file"),
        ({"a/b/c": "", "a": ""}, "both a file and a folder"),
        ({"a": 1}, "expected text"),
        ({"a": "\ud800"}, "not valid Unicode"),
        ({"a": {}}, "as base64 text"),
        ({"a": {"base64": "a*=="}}, "not valid base64"),
        ({"a": {"base64": "é"}}, "not valid base64"),
        ({"a": {"base46": ""}}, "did you mean 'base64'"),
        ({"a": {"base64": "", "executable": 1}}, "true or false"),
        (dict.fromkeys(map(str, range(10_001)), ""), "more than 10,000"),
    ],
)
def test_errors(given, message):
    with pytest.raises(ValidationError, match=message):
        adapter.validate_python(given)
