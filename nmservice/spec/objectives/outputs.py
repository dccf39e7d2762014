"""An output is a number or a series that is read from a run."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from nmservice.spec.comparisons import SeriesOutput
from nmservice.spec.fields import (
    RelativePath,
    Text,
)
from nmservice.validation import Model, refuse


class Output(Model):
    """A number to read."""

    short_form = "pattern"

    file: RelativePath | None = Field(None, description="By default, stdout")
    pattern: Annotated[Text, Field(min_length=1, max_length=2_000)] | None = Field(
        None, description="A regular expression with one group. By default, the last line"
    )

    @field_validator("pattern")
    @classmethod
    def _one_group(cls, pattern: str | None) -> str | None:
        try:
            groups = re.compile(pattern or "").groups
        except (re.error, OverflowError, RecursionError, ValueError) as error:
            refuse(f"not a regular expression: {error}")
        if groups > 1:
            refuse(f"has {groups} groups; put (...) around the number only, and (?:...) elsewhere")
        return pattern


def _output(given: Any) -> Any:
    """Validate an output, which is a series if it has any of the keys that only those have."""
    only_of_series = SeriesOutput.model_fields.keys() - Output.model_fields
    is_series = isinstance(given, SeriesOutput) or (
        isinstance(given, dict) and only_of_series & given.keys() and "pattern" not in given
    )
    return (SeriesOutput if is_series else Output).model_validate(given)


AnyOutput = Annotated[Output | SeriesOutput, BeforeValidator(_output)]
