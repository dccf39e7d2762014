"""Every method by name, and the type of a job's `method` field."""

from functools import cache
from importlib.metadata import entry_points
from typing import Annotated, Any

import numpy as np
from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema, core_schema

from nmservice.methods.base import Space
from nmservice.methods.model import refuse, unknown
from nmservice.methods.nelder_mead import NelderMeadOptions
from nmservice.methods.options import MethodOptions

BUILT_IN: dict[str, type[MethodOptions]] = {
    "nelder-mead": NelderMeadOptions,
}


@cache
def methods() -> dict[str, type[MethodOptions]]:
    """The built-in methods, and those that installed packages add."""
    added = {entry.name: entry.load() for entry in entry_points(group="nmservice.methods")}
    return added | BUILT_IN


def default_method(space: Space, constrained: bool) -> str:
    boxed = np.isfinite(space.lower).all() and np.isfinite(space.upper).all()
    return "box" if constrained and boxed and "box" in BUILT_IN else "nelder-mead"


def _parse(data: object) -> MethodOptions:
    if isinstance(data, MethodOptions):
        return data
    if isinstance(data, str):
        data = {"name": data}
    if not isinstance(data, dict):
        refuse("expected a method's name, or a mapping of its options")
    name = data.get("name", "nelder-mead")
    if not isinstance(name, str) or name not in methods():
        refuse(unknown("method", name, methods()), "name")
    return methods()[name].model_validate({**data, "name": name})


class _ByName:
    """Picks the class by `name` itself, since a pydantic union puts its tags in error paths."""

    def __get_pydantic_core_schema__(self, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        names = core_schema.literal_schema(list(methods()))
        classes = [handler.generate_schema(options) for options in methods().values()]
        return core_schema.no_info_plain_validator_function(
            _parse,
            json_schema_input_schema=core_schema.union_schema([names, *classes]),
            serialization=core_schema.plain_serializer_function_ser_schema(_dump, info_arg=True),
        )

    def __get_pydantic_json_schema__(
        self, schema: Any, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        return handler(schema["json_schema_input_schema"])


def _dump(options: MethodOptions, info: core_schema.SerializationInfo) -> dict[str, Any]:
    mode = "json" if info.mode_is_json() else "python"
    return options.model_dump(mode=mode, exclude_none=info.exclude_none)


AnyMethod = Annotated[MethodOptions, _ByName()]
