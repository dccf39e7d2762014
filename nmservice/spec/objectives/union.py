"""An objective has one of four types: expression, Python, command or external."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from nmservice.spec.fields import (
    one_of,
)
from nmservice.spec.objectives.command import CommandObjective
from nmservice.spec.objectives.functions import (
    ExpressionObjective,
    ExternalObjective,
    PythonObjective,
)
from nmservice.validation import Model

AnyObjective = ExpressionObjective | PythonObjective | CommandObjective | ExternalObjective
_TYPES: dict[str, type[Model]] = {
    "expression": ExpressionObjective,
    "python": PythonObjective,
    "command": CommandObjective,
    "external": ExternalObjective,
}
_TYPE_BY_KEY = {"expression": "expression", "function": "python", "run": "command"}


def _objective(value: Any) -> Any:
    """Validate an objective. Text is an expression, and a missing `type` follows from the keys."""
    if isinstance(value, str):
        value = {"expression": value}
    if isinstance(value, dict) and "type" not in value:
        kinds = [kind for key, kind in _TYPE_BY_KEY.items() if key in value]
        value = {"type": kinds[0], **value} if kinds else value
    return one_of("type of objective", "type", _TYPES, value)


Objective = Annotated[
    AnyObjective, BeforeValidator(_objective, json_schema_input_type=str | AnyObjective)
]
