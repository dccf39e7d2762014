"""Job files, for the commands that have no server to judge them."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from nmservice.client.errors import InvalidInput
from nmservice.spec import jobfile
from nmservice.spec.job import JobSpec


def load(file: Path) -> tuple[dict[str, Any], JobSpec]:
    """The job as it is written, with its files' contents, and as it is understood."""
    body = jobfile.load(file)
    try:
        return body, JobSpec.model_validate(body)
    except ValidationError as error:
        raise InvalidInput.at_fields(error.errors(), file=file) from None


def json_schema() -> dict[str, Any]:
    """The schema of a request's body, except that `files` may also name paths."""
    schema = JobSpec.model_json_schema()
    paths = {"type": ["array", "string"], "items": {"type": "string"}}
    schema["properties"]["files"] = {
        "description": "Files and folders to send with the job, relative to the job file.",
        "anyOf": [paths, schema["properties"]["files"]],
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **schema,
        "title": "nmservice job",
        "anyOf": [{"required": ["variables"]}, {"required": ["x0"]}],
    }
