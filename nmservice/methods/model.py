"""The base of every model of user input: strict, frozen, and clear about unknown keys."""

import difflib
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, NoReturn, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)
from pydantic_core import PydanticCustomError


def refuse(message: str, *field: str | int) -> NoReturn:
    """Fail validation at `field`, a path below the value that is being validated."""
    error = PydanticCustomError("value_error", "{message}", {"message": message})
    raise ValidationError.from_exception_data("job", [{"type": error, "loc": field, "input": None}])


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not one of `known`, with the nearest one suggested."""
    text, names = str(name)[:80], sorted(known)
    nearest = difflib.get_close_matches(text, names, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"expected one of {', '.join(names)}"
    return f"unknown {what} {text!r}; {hint}"


def _whole(value: object) -> object:
    # Not an `le` of the types below, which would override a field's own.
    if isinstance(value, int | float) and value > 2**53:
        refuse(f"must be at most {2**53}")
    return int(value) if isinstance(value, float) and value.is_integer() else value


WHOLE = BeforeValidator(_whole)
Whole = Annotated[int, Field(ge=0), WHOLE]
"""A whole number, which may be written as `1e4`."""
Count = Annotated[int, Field(ge=1), WHOLE]


def _describe_short_form(schema: dict[str, Any], model: Any) -> None:
    if model.short_form:
        full = dict(schema)
        schema.clear()
        schema["anyOf"] = [full["properties"][model.short_form], full]


class Model(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
        json_schema_extra=_describe_short_form,
    )
    short_form: ClassVar[str | None] = None
    """The key for which text alone stands."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        data = cls.expand(data)
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                place = str(key)[:80].encode(errors="replace").decode()
                refuse(unknown("key", key, cls.model_fields), place)
        return data

    def filled(self, **defaults: Any) -> Self:
        """A copy with `defaults` in the fields that are None."""
        missing = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return self.model_copy(update=missing)

    @classmethod
    def expand(cls, data: Any) -> Any:
        """Rewrite short forms as the full form, before any other validation."""
        return {cls.short_form: data} if cls.short_form and isinstance(data, str) else data
