"""The four types of objective."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    field_validator,
    model_validator,
)

from nmservice.validation import Model, refuse, unknown
from nmworker import expression, protocols, templates
from nmworker.folders import path_fault
from nmworker.outcomes import RunError, clean
from nmworker.task import File

MAX_ITEMS = 1_000


def _text(text: str) -> str:
    if re.search("[\0\ud800-\udfff]", text):
        refuse("contains a NUL character or invalid Unicode")
    return text


def _path(text: str) -> str:
    if fault := path_fault(name := text.removeprefix("./")):
        refuse(f"the path {ascii(text)[:200]} {fault}")
    return name


def _word(text: str) -> str:
    if len(text.split()) != 1 or clean(text).strip() != text or len(text) > 200:
        refuse("expected one word, with no spaces")
    return text


def _argument(value: object) -> object:
    return repr(value) if type(value) in (int, float) else value


Text = Annotated[str, Field(max_length=expression.MAX_LENGTH), AfterValidator(_text)]
Argument = Annotated[Text, BeforeValidator(_argument, json_schema_input_type=str | float)]
RelativePath = Annotated[str, AfterValidator(_path)]
Word = Annotated[str, AfterValidator(_word)]


def _one_of(what: str, key: str, models: Mapping[str, type[Model]], value: Any) -> Any:
    """Validate as the model that `key` names, so that errors speak of that model alone."""
    if isinstance(value, tuple(models.values())):
        return value
    if not isinstance(value, dict):
        refuse(f"expected text, or a mapping with a {key!r}")
    if key not in value:
        refuse(f"the {key} is missing; expected one of {', '.join(models)}", key)
    if not isinstance(value[key], str) or value[key] not in models:
        refuse(unknown(what, value[key], models), key)
    return models[value[key]].model_validate(value)


@contextmanager
def _at(*field: str | int, prefix: str = "") -> Iterator[None]:
    try:
        yield
    except (expression.ExpressionError, RunError) as error:
        refuse(clean(f"{prefix}{error}"), *field)


class _Objective(Model):
    def check(self, names: Sequence[str], files: Mapping[str, File]) -> None:
        """Refuse what does not fit the job's variables and files."""

    @property
    def constrained(self) -> bool:
        """Whether it declares constraints."""
        return False


class ExpressionObjective(_Objective):
    """Arithmetic over the variables' names."""

    type: Literal["expression"] = "expression"
    expression: Text

    def check(self, names: Sequence[str], files: Mapping[str, File]) -> None:
        with _at("expression"):
            expression.parse(self.expression, names)


class PythonObjective(_Objective):
    """A function, called as `name(x, **args)` with the job's files in the working folder."""

    type: Literal["python"] = "python"
    function: Text = Field(description="module:name", examples=["model:misfit"])
    args: dict[str, Any] = Field(default_factory=dict)

    @field_validator("function")
    @classmethod
    def _module_and_name(cls, text: str) -> str:
        module, _, name = text.partition(":")
        module = module.removeprefix("./").removesuffix(".py").replace("/", ".")
        if not all(module.split(".")) or not all(map(str.isidentifier, name.split("."))):
            refuse("expected 'module:name', such as 'model:misfit' for misfit() in model.py")
        return f"{module}:{name}"

    @field_validator("args")
    @classmethod
    def _plain_data(cls, args: dict[str, Any]) -> Any:
        level: list[Any] = [args]
        for _ in range(50):
            for text in level:
                if isinstance(text, str):
                    _text(text)
            lists = [[*v, *v.values()] if isinstance(v, dict) else v for v in level]
            level = [item for v in lists if isinstance(v, list | tuple) for item in v]
        if level:
            refuse("nested too deeply")
        try:
            return json.loads(json.dumps(args, allow_nan=False))
        except (TypeError, ValueError) as error:
            refuse(f"expected only text, finite numbers, lists and mappings: {error}")


class ExternalObjective(_Objective):
    """No worker: a person or a program fetches points with `ask` and posts values with `tell`."""

    type: Literal["external"] = "external"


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


NomadType = Literal["OBJ", "PB", "CSTR", "EB", "F", "CNT_EVAL", "NOTHING", "EXTRA_O", "-"]


class Nomad(Model):
    """A NOMAD blackbox."""

    name: Literal["nomad"]
    output_types: list[NomadType] = Field(
        ["OBJ"], max_length=MAX_ITEMS, description="As in BB_OUTPUT_TYPE"
    )
    redirection: bool = Field(True, description="As in BB_REDIRECTION")

    @field_validator("output_types", mode="before", json_schema_input_type=str | list[NomadType])
    @classmethod
    def _split(cls, types: Any) -> Any:
        return types.upper().split() if isinstance(types, str) else types

    @model_validator(mode="after")
    def _one_objective(self) -> Self:
        if (count := self.output_types.count("OBJ")) != 1:
            refuse(f"expected one OBJ, found {count}", "output_types")
        return self


class Inequality(Model):
    """A response that must lie between limits."""

    short_form = "name"

    name: Word
    lower: float | None = None
    upper: float | None = 0.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            refuse(f"above upper ({self.upper:g}); for no upper limit, write upper: null", "lower")
        return self


class Dakota(Model):
    """A Dakota analysis driver, as called by the fork interface."""

    name: Literal["dakota"]
    objective: Word = Field("obj_fn", description="The label of the first response")
    inequalities: list[Inequality] = Field([], max_length=MAX_ITEMS)
    analysis_components: list[Word] = Field([], max_length=MAX_ITEMS)
    format: Literal["standard", "json"] = "standard"

    @field_validator("inequalities", mode="before", json_schema_input_type=int | list[Inequality])
    @classmethod
    def _count(cls, given: Any) -> Any:
        counted = type(given) is int and 0 <= given <= MAX_ITEMS
        return [f"nln_ineq_con_{i + 1}" for i in range(given)] if counted else given

    @property
    def labels(self) -> list[str]:
        return [self.objective, *(inequality.name for inequality in self.inequalities)]

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(set(self.labels)) < len(self.labels):
            refuse("two responses have the same name", "inequalities")
        return self


def _protocol(value: Any) -> Any:
    value = {"name": value} if isinstance(value, str) else value
    return _one_of("protocol", "name", {"nomad": Nomad, "dakota": Dakota}, value)


DriverProtocol = Annotated[
    Nomad | Dakota,
    BeforeValidator(_protocol, json_schema_input_type=Literal["nomad", "dakota"] | Nomad | Dakota),
]


class CommandObjective(_Objective):
    """A program, run with no shell in a fresh folder that holds the job's files."""

    type: Literal["command"] = "command"
    run: list[Argument] = Field(min_length=1, max_length=10_000)
    templates: list[RelativePath] = Field([], max_length=MAX_ITEMS)
    outputs: dict[str, Output] = Field({}, max_length=MAX_ITEMS)
    value: Text | None = Field(None, description="By default, the last line of stdout")
    constraints: list[Text] = Field([], max_length=MAX_ITEMS)
    protocol: DriverProtocol | None = None
    keep_best: bool = Field(False, description="Keep the folder of the best run")

    @model_validator(mode="before")
    @classmethod
    def _no_shell(cls, data: Any) -> Any:
        if isinstance(data, dict) and isinstance(data.get("run"), str):
            refuse("expected a list such as [./sim, input.txt], since no shell splits it", "run")
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.run[0].strip():
            refuse("the program's name is empty", "run", 0)
        if self.protocol and self.value is not None:
            refuse(f"the {self.protocol.name} protocol gives the value; leave this out", "value")
        if sum(map(len, self.constraints)) > expression.MAX_LENGTH:
            refuse(f"longer than {expression.MAX_LENGTH:,} characters in all", "constraints")
        for name in self.outputs:
            if not 0 < len(name) <= 200 or not name.isprintable() or name in expression.RESERVED:
                refuse(f"{ascii(name)[:80]} cannot be the name of an output", "outputs")
        return self

    @property
    def constrained(self) -> bool:
        if isinstance(self.protocol, Nomad):
            declared = any(t in protocols.NOMAD_CONSTRAINTS for t in self.protocol.output_types)
        else:
            declared = bool(self.protocol and self.protocol.inequalities)
        return declared or bool(self.constraints)

    def check(self, names: Sequence[str], files: Mapping[str, File]) -> None:
        self._check_inputs(names, files)
        taken = {*names, *(self.protocol.labels if isinstance(self.protocol, Dakota) else ())}
        for name in self.outputs:
            if name in taken:
                refuse(f"{name!r} is already the name of a variable or response", "outputs", name)
        known = [*names, *self.outputs]
        if self.value is not None:
            with _at("value"):
                expression.parse(self.value, known)
        for i, text in enumerate(self.constraints):
            with _at("constraints", i):
                expression.parse_constraint(text, known)

    def _check_inputs(self, names: Sequence[str], files: Mapping[str, File]) -> None:
        values = templates.named(names, [False] * len(names), [1.0] * len(names))
        for i, word in enumerate(self.run):
            with _at("run", i):
                templates.render(word, values)
        if self.run[0].startswith("./") and self.run[0][2:] not in files:
            refuse(f"{self.run[0][2:82]!r} is not among the job's files", "run", 0)
        for i, name in enumerate(self.templates):
            if name not in files:
                advice = expression.suggest(name, files) if files else ""
                refuse(f"{name!r} is not among the job's files{advice}", "templates", i)
            if name in self.templates[:i]:
                refuse(f"{name!r} is listed twice", "templates", i)
            with _at("templates", i, prefix=f"{name}: "):
                templates.render_file(files[name].content, values)
        if isinstance(self.protocol, Dakota) and self.protocol.format == "standard":
            for name in names:
                if len(name.split()) != 1:
                    refuse(f"Dakota's files cannot hold the spaces in {name!r}", "protocol")


AnyObjective = ExpressionObjective | PythonObjective | CommandObjective | ExternalObjective
_TYPES: dict[str, type[Model]] = {
    "expression": ExpressionObjective,
    "python": PythonObjective,
    "command": CommandObjective,
    "external": ExternalObjective,
}
_TELLING_KEYS = {"expression": "expression", "function": "python", "run": "command"}


def _objective(value: Any) -> Any:
    if isinstance(value, str):
        value = {"expression": value}
    if isinstance(value, dict) and "type" not in value:
        kinds = [kind for key, kind in _TELLING_KEYS.items() if key in value]
        value = {"type": kinds[0], **value} if kinds else value
    return _one_of("type of objective", "type", _TYPES, value)


Objective = Annotated[
    AnyObjective, BeforeValidator(_objective, json_schema_input_type=str | AnyObjective)
]
