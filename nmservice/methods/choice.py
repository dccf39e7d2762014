"""A field whose class is picked by `name`, among ours and those that installed packages add."""

from collections.abc import Callable, Iterable
from importlib.metadata import entry_points
from typing import Any

from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema, core_schema

from nmservice.methods.model import Model, refuse, unknown


class Choice:
    """For `Annotated`. It stands in for a union, which would put its tags in error paths."""

    def __init__(
        self,
        what: str,
        base: type[Model],
        built_in: Iterable[type[Model]],
        adapt: Callable[[object], object],
        default: str | None = None,
    ) -> None:
        self.what, self.base, self.adapt, self.default = what, base, adapt, default
        self.built_in = {kind.model_fields["name"].default: kind for kind in built_in}

    def parse(self, data: object) -> Model:
        data = {"name": data} if isinstance(data, str) else self.adapt(data)
        if isinstance(data, self.base):
            return data
        if not isinstance(data, dict):
            refuse(f"expected a {self.what}'s name, or a mapping of its name and options")
        name = data.get("name", self.default)
        if name in ("scipy", "fminsearch") and self.default:
            refuse(f"{name} is a preset; write {{preset: {name}}}", "name")
        return self.kind(name).model_validate({**data, "name": name})

    def kind(self, name: object) -> type[Model]:
        """Only a package that is named is imported, so a broken one harms no other job."""
        if isinstance(name, str) and name in self.built_in:
            return self.built_in[name]
        entries = entry_points(group=f"nmservice.{self.what}s")
        if not isinstance(name, str) or name not in entries.names:
            refuse(unknown(self.what, name, [*self.built_in, *entries.names]), "name")
        where = f"the {self.what} {name!r} is installed as {entries[name].value}"
        try:
            kind = entries[name].load()
        except Exception as error:
            refuse(f"{where}, which does not load: {error!r}", "name")
        if not (isinstance(kind, type) and issubclass(kind, self.base)):
            refuse(f"{where}, which is not a subclass of {self.base.__name__}", "name")
        return kind

    def __get_pydantic_core_schema__(self, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        # The schema lists ours only: a package's module imports this one, so it loads later.
        names = core_schema.literal_schema(list(self.built_in))
        kinds = [handler.generate_schema(kind) for kind in self.built_in.values()]
        return core_schema.no_info_plain_validator_function(
            self.parse,
            json_schema_input_schema=core_schema.union_schema([names, *kinds]),
            serialization=core_schema.plain_serializer_function_ser_schema(_dump, info_arg=True),
        )

    def __get_pydantic_json_schema__(
        self, schema: Any, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        return handler(schema["json_schema_input_schema"])


def _dump(options: Model, info: core_schema.SerializationInfo) -> dict[str, Any]:
    mode = "json" if info.mode_is_json() else "python"
    return options.model_dump(mode=mode, exclude_none=info.exclude_none)
