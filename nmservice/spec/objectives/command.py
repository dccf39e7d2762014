"""This objective is a program. A protocol is NOMAD's or Dakota's convention for calling one."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from nmservice.spec.comparisons import Comparisons, measurements
from nmservice.spec.fields import (
    MAX_ITEMS,
    Argument,
    RelativePath,
    Text,
    errors_at,
    require_file,
)
from nmservice.spec.objectives.base import VALUE_OF_FIT, FitObjective, Formulas, formulas_of
from nmservice.spec.objectives.outputs import AnyOutput
from nmservice.spec.protocols import Dakota, DriverProtocol, Nomad
from nmservice.validation import Whole, refuse
from nmworker.comparisons import MeasuredSeries
from nmworker.decks import templates
from nmworker.expressions import arrays, expression
from nmworker.expressions.equalities import is_equality, parse_equality
from nmworker.task import NO_SETTINGS, File, Settings


class CommandObjective(FitObjective):
    """A program, run with no shell in a fresh folder that holds the job's files."""

    type: Literal["command"] = "command"
    run: list[Argument] = Field(min_length=1, max_length=10_000)
    templates: list[RelativePath] = Field([], max_length=MAX_ITEMS)
    outputs: dict[str, AnyOutput] = Field({}, max_length=MAX_ITEMS)
    value: Text | None = Field(None, description="By default, the last line of stdout")
    compare: Comparisons = Field([], description="In place of `value`, for a fit")
    residuals: Formulas = Field([], description="In place of `value`")
    constraints: Formulas = Field([])
    protocol: DriverProtocol | None = None
    keep_best: bool = Field(False, description="Keep the folder of the best run")
    keep_failed: Whole = Field(0, le=100, description="Keep the folders of so many failed runs")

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
        if self.value is not None and (self.compare or self.residuals):
            refuse(VALUE_OF_FIT, "value")
        if (
            isinstance(self.protocol, Nomad)
            and self.protocol.objectives > 1
            and not self._defines_value
        ):
            cause = f"expected one OBJ, found {self.protocol.objectives}; combine them with `value`"
            refuse(cause, "protocol", "output_types")
        for name in self.outputs:
            if not 0 < len(name) <= 200 or not name.isprintable() or name in expression.RESERVED:
                refuse(f"{ascii(name)[:80]} cannot be the name of an output", "outputs")
        return self

    @property
    def _defines_value(self) -> bool:
        """Return whether the job says itself what to minimize, whatever a protocol would."""
        return self.value is not None or bool(self.compare or self.residuals)

    @property
    def reads(self) -> set[object]:
        series = [*(each.simulated for each in self.compare), *self.series_outputs.values()]
        tables = {("table", each.file) for each in series}
        last_line = set() if self._defines_value or self.protocol else {"value"}
        return {*self.number_outputs.items(), *tables, *last_line}

    @property
    def predicted(self) -> set[object]:
        formulas = " ".join([*self.residuals, *self.constraints])
        unused = (
            each
            for each in self.number_outputs.items()
            if not re.search(rf"(?<!\w){re.escape(each[0])}(?!\w)", formulas)
        )
        return set(unused) if self.gives_residuals else set()

    @property
    def measured_files(self) -> set[str]:
        return super().measured_files - {*self.templates}

    @property
    def constrained(self) -> bool:
        return bool(self.constraints) or bool(self.protocol and self.protocol.constrained)

    @property
    def has_equalities(self) -> bool:
        declared = isinstance(self.protocol, Dakota) and bool(self.protocol.equalities)
        return declared or any(map(is_equality, self.constraints))

    @property
    def gives_residuals(self) -> bool:
        if self._defines_value:
            return self.value is None
        return isinstance(self.protocol, Dakota) and bool(self.protocol.calibration_terms)

    @property
    def residual_labels(self) -> list[str]:
        if self._defines_value or not isinstance(self.protocol, Dakota):
            return self.residuals
        return self.protocol.term_labels

    def measured(self, files: Mapping[str, File]) -> list[MeasuredSeries]:
        return measurements(self.compare, files, len(self.residuals))

    def check(
        self,
        names: Sequence[str],
        files: Mapping[str, File],
        noisy: bool = False,
        settings: Settings = NO_SETTINGS,
    ) -> set[str] | None:
        used = self._check_inputs(names, files, noisy, settings)
        labels = self.protocol.labels if self.protocol else []
        taken = {*names, *(labels if isinstance(self.protocol, Dakota) else ())}
        for name in self.outputs:
            if name in taken:
                refuse(f"{name!r} is already the name of a variable or response", "outputs", name)
        numbers = [name for name, value in settings.items() if not isinstance(value, str)]
        known = [*labels, *names, *self.outputs, *numbers]
        for field, text, kind in formulas_of(self.value, self.constraints, self.residuals):
            with errors_at(*field):
                self._check_formula(text, kind, known)
        return used | set(map(expression.normalize_accents, names)) if self.protocol else used

    def _check_formula(self, text: str, kind: arrays.Kind, known: Sequence[str]) -> None:
        series = self.series_outputs
        if not series:
            parsers = {"margin": expression.parse_constraint, "gap": parse_equality}
            parsers.get(kind, expression.parse)(text, known)
        else:
            trial = {name: arrays.Series(np.ones(2)) if name in series else 1.0 for name in known}
            found = arrays.evaluate(text, trial, kind)
            if kind == "value" and np.ndim(found.cells[found.result]):
                arrays.number(text, trial)  # which says how to reduce it

    def _check_inputs(
        self, names: Sequence[str], files: Mapping[str, File], noisy: bool, settings: Settings
    ) -> set[str]:
        """Refuse a command or a template that could never be filled in. Return the names used."""
        values = templates.values_by_name(
            names, [False] * len(names), [1.0] * len(names), 1 if noisy else None
        )
        renderer = templates.Renderer({**settings, **values}, trial=True)
        for i, word in enumerate(self.run):
            with errors_at("run", i):
                renderer.text(word)
        if (program := renderer.text(self.run[0])).startswith("./") and program[2:] not in files:
            cause = f"{program[2:82]!r} is not among the job's files; list it under `files`"
            refuse(cause, "run", 0)
        for i, name in enumerate(self.templates):
            require_file(name, files, "templates", i)
            if name in self.templates[:i]:
                refuse(f"{name!r} is listed twice", "templates", i)
            with errors_at("templates", i, prefix=f"{name}: "):
                renderer.file(files[name].content, name)
        if isinstance(self.protocol, Dakota) and self.protocol.format != "json":
            for name in names:
                if len(name.split()) != 1:
                    refuse(f"Dakota's files cannot hold the spaces in {name!r}", "protocol")
        return renderer.used
