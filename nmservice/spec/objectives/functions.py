"""These objectives are functions: an expression, one in Python, or one that the user runs."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from nmservice.spec.comparisons import Comparisons, measurements
from nmservice.spec.fields import (
    Text,
    errors_at,
    valid_text,
)
from nmservice.spec.objectives.base import (
    VALUE_OF_FIT,
    BaseObjective,
    Equalities,
    FitObjective,
    Formulas,
    Returns,
    formulas_of,
)
from nmservice.validation import refuse
from nmworker.comparisons import MeasuredSeries
from nmworker.expressions import arrays, expression
from nmworker.expressions.equalities import is_equality
from nmworker.task import NO_SETTINGS, File, Settings


class ExpressionObjective(BaseObjective):
    """Arithmetic over the variables' names."""

    type: Literal["expression"] = "expression"
    expression: Text

    def check(
        self,
        names: Sequence[str],
        files: Mapping[str, File],
        noisy: bool = False,
        settings: Settings = NO_SETTINGS,
    ) -> set[str] | None:
        with errors_at("expression"):
            expression.parse(self.expression, names)
        return None


class PythonObjective(FitObjective):
    """A function, called as `name(x, **args)` with the job's files in the working folder."""

    type: Literal["python"] = "python"
    function: Text = Field(description="module:name", examples=["model:misfit"])
    args: dict[str, Any] = Field({})
    returns: Returns = "value"
    compare: Comparisons = Field([], description="The function then returns a mapping of columns")
    equalities: Equalities = False
    value: Text | None = Field(None, description="An expression over the mapping that it returns")
    constraints: Formulas = Field([], description="Comparisons over the mapping that it returns")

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
                    valid_text(text)
            lists = [[*v, *v.values()] if isinstance(v, dict) else v for v in level]
            level = [item for v in lists if isinstance(v, list | tuple) for item in v]
        if level:
            refuse("nested too deeply")
        try:
            return json.loads(json.dumps(args, allow_nan=False))
        except (TypeError, ValueError) as error:
            refuse(f"expected only text, finite numbers, lists and mappings: {error}")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.compare and self.returns == "residuals":
            refuse("with `compare` the function returns columns; leave this out", "returns")
        if self.value is not None and self.gives_residuals:
            refuse(VALUE_OF_FIT, "value")
        for i, comparison in enumerate(self.compare):
            if comparison.simulated.file is not None:
                cause = "a function returns its columns, and no file is read; leave this out"
                refuse(cause, "compare", i, "simulated", "file")
            if comparison.simulated.block is not None:
                cause = "a function's columns are one table; choose its rows with `where`"
                refuse(cause, "compare", i, "simulated", "block")
        for field, text, kind in formulas_of(self.value, self.constraints):
            with errors_at(*field):
                arrays.parse(text, tuple(expression.names_in(text)), kind)
        return self

    @property
    def has_series(self) -> bool:
        return self.value is not None or bool(self.constraints)

    @property
    def reads(self) -> set[object]:
        return {("table", None)} if self.has_series else super().reads

    @property
    def constrained(self) -> bool:
        return self.equalities or bool(self.constraints)

    @property
    def has_equalities(self) -> bool:
        return self.equalities or any(map(is_equality, self.constraints))

    @property
    def gives_residuals(self) -> bool:
        return self.returns == "residuals" or bool(self.compare)

    def measured(self, files: Mapping[str, File]) -> list[MeasuredSeries]:
        return measurements(self.compare, files)


class ExternalObjective(FitObjective):
    """No worker: a person or a program fetches points with `ask` and posts values with `tell`."""

    type: Literal["external"] = "external"
    returns: Returns = "value"
    equalities: Equalities = False

    @property
    def has_equalities(self) -> bool:
        return self.equalities

    @property
    def gives_residuals(self) -> bool:
        return self.returns == "residuals"
