"""A job's variables."""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from nmservice.search.problem import Axis
from nmservice.validation import Model, refuse
from nmworker.expression import RESERVED

ROUNDING = 1e-12
"""A start outside its bounds by at most this fraction of their size is moved onto them."""

Lower = Annotated[float | None, BeforeValidator(lambda v: None if v == -math.inf else v)]
Upper = Annotated[float | None, BeforeValidator(lambda v: None if v == math.inf else v)]


class Variable(Model):
    """One thing to vary."""

    model_config = ConfigDict(frozen=False)

    name: str = Field(min_length=1, max_length=100)
    start: float | None = Field(None, description="By default, midway between the bounds.")
    lower: Lower = None
    upper: Upper = Field(None, description="Equal bounds fix the variable.")
    step: float | None = Field(None, gt=0, description="The first simplex's size along it.")
    scale: Literal["linear", "log"] = "linear"
    type: Literal["real", "integer"] = "real"

    @field_validator("name")
    @classmethod
    def _usable_in_expressions(cls, name: str) -> str:
        if not name.isprintable() or name != name.strip() or set(name) & set("`{}"):
            refuse(f"{name!r} must be printable, with no ` or braces and no space at either end")
        if name in RESERVED:
            refuse(f"{name!r} is a reserved word in expressions")
        return name

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            refuse(f"{self.name}: lower ({self.lower}) is above upper ({self.upper})", "lower")
        lower, upper = self.range
        if lower > upper:
            refuse(f"{self.name}: no integer lies between lower and upper", "lower")
        if self.scale == "log" and (upper <= 0 or -math.inf < lower < 0):
            refuse(f"{self.name}: a log scale needs bounds that are not negative", "scale")
        if self.start is None:
            self.start = self._middle()
        if self.scale == "log" and self.start <= 0:
            refuse(f"{self.name}: a log scale needs a start above zero", "start")
        if self.type == "integer" and self.start % 1:
            refuse(f"{self.name} is an integer, but its start is {self.start}", "start")
        return self

    @property
    def range(self) -> tuple[float, float]:
        """The lowest and highest values that it may take."""
        whole = self.type == "integer"
        lower = -math.inf if self.lower is None else math.ceil(self.lower) if whole else self.lower
        upper = math.inf if self.upper is None else math.floor(self.upper) if whole else self.upper
        return float(lower), float(upper)

    def _middle(self) -> float:
        lower, upper = self.range
        if math.isinf(lower) or math.isinf(upper) or (self.scale == "log" and lower == 0):
            refuse(f"{self.name} needs a start, or two bounds to start between", "start")
        middle = lower**0.5 * upper**0.5 if self.scale == "log" else lower / 2 + upper / 2
        return float(round(middle)) if self.type == "integer" else min(max(middle, lower), upper)

    @property
    def far_outside(self) -> bool:
        """Whether the start misses the bounds by more than a rounding error."""
        start, lower, upper, *_ = self.axis()
        nearest = min(max(start, lower), upper)
        size = abs(nearest) or min(upper - lower, 1) or 1
        return abs(start - nearest) > ROUNDING * size

    def axis(self) -> Axis:
        assert self.start is not None
        log, integer = self.scale == "log", self.type == "integer"
        return Axis(self.start, *self.range, self.step, log, integer)
