"""These are the keys that the types of objective share, and the questions that all of them answer.

An objective gives a value, or the residuals of a fit. A comparison, one entry of `compare`, makes
residuals of a simulated series and a measured one.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from nmservice.spec.comparisons import Comparison, SeriesOutput
from nmservice.spec.fields import (
    MAX_ITEMS,
    Text,
)
from nmservice.spec.objectives.outputs import Output
from nmservice.spec.settings import Combine, NamedSettings
from nmservice.validation import Model, refuse
from nmworker.comparisons import MeasuredSeries
from nmworker.expressions import arrays, expression
from nmworker.expressions.equalities import is_equality
from nmworker.task import NO_SETTINGS, File, Settings

_SCORING = {"value", "residuals", "constraints", "compare"}
_OF_ERRORS = {"absolute_sigma", "correlated"}
_OF_CASES = {"cases", "combine", "scenarios"}
_NOT_SIMULATION = {*_SCORING, "outputs", "keep_best", "keep_failed", *_OF_ERRORS, *_OF_CASES}
Returns = Annotated[
    Literal["value", "residuals"], Field(description="With `residuals`, the job is a fit")
]
Equalities = Annotated[bool, Field(description="Whether it returns `equalities`, met when zero")]
VALUE_OF_FIT = "a fit's value is the sum of its squared residuals; leave this out"


def _not_too_long(texts: list[str]) -> list[str]:
    if sum(map(len, texts)) > expression.MAX_LENGTH:
        refuse(f"longer than {expression.MAX_LENGTH:,} characters in all")
    return texts


Formulas = Annotated[list[Text], Field(max_length=MAX_ITEMS), AfterValidator(_not_too_long)]


def formulas_of(
    value: str | None, constraints: Sequence[str], residuals: Sequence[str] = ()
) -> Iterator[tuple[tuple[str | int, ...], str, arrays.Kind]]:
    """Yield the field, the text and the kind of each of an objective's formulas."""
    if value is not None:
        yield ("value",), value, "value"
    for i, text in enumerate(residuals):
        yield ("residuals", i), text, "value"
    for i, text in enumerate(constraints):
        yield ("constraints", i), text, "gap" if is_equality(text) else "margin"


class BaseObjective(Model):
    """Every type of objective answers these questions about itself."""

    type: str

    def check(
        self,
        names: Sequence[str],
        files: Mapping[str, File],
        noisy: bool = False,
        settings: Settings = NO_SETTINGS,
    ) -> set[str] | None:
        """Refuse what does not fit the job's variables and files, and one case's `settings`.

        A `noisy` job has a seed. Return the names that a run is given, or None if it gets all.
        """
        return None

    @property
    def stated_cases(self) -> Mapping[str, Settings] | str | None:
        return getattr(self, "cases", None)

    def simulation(self) -> dict[str, Any]:
        """Return the keys that say what is run."""
        return self.model_dump(exclude=_NOT_SIMULATION)

    def scoring(self) -> dict[str, Any]:
        """Return the keys that say how a run's record is scored, apart from the measurements."""
        keys = self.model_dump(include=_SCORING - {"compare"})
        simulated = [each.simulated for each in self.comparisons]
        return keys | {"simulated": simulated, "series": self.series_outputs}

    @property
    def number_outputs(self) -> dict[str, Output]:
        """Return the outputs that the job declares, and that are single numbers."""
        outputs = getattr(self, "outputs", {})
        return {name: each for name, each in outputs.items() if isinstance(each, Output)}

    @property
    def series_outputs(self) -> dict[str, SeriesOutput]:
        outputs = getattr(self, "outputs", {}).items()
        return {name: each for name, each in outputs if isinstance(each, SeriesOutput)}

    @property
    def has_series(self) -> bool:
        """Return whether the job's formulas may name series."""
        return bool(self.series_outputs)

    @property
    def comparisons(self) -> Sequence[Comparison]:
        return getattr(self, "compare", ())

    @property
    def reads(self) -> set[object]:
        """Return what the job reads of a run. It can use the runs of a job that read no less."""
        return {("table", each.simulated.file) for each in self.comparisons} or {"value"}

    @property
    def predicted(self) -> set[object]:
        """Return what a fit `reads` only to predict it. That needs few runs, so it can be added."""
        return set()

    @property
    def measured_files(self) -> set[str]:
        """Return the files that hold measurements, and are not known to be more than that."""
        return {each.measured.file for each in self.comparisons}

    @property
    def constrained(self) -> bool:
        """Return whether the objective declares constraints, be they inequalities or equalities."""
        return self.has_equalities

    @property
    def has_equalities(self) -> bool:
        return False

    @property
    def gives_residuals(self) -> bool:
        return False

    @property
    def formulas(self) -> list[str]:
        """Return the expressions that score a run, and any `y` that may be one."""
        keys = self.model_dump(include={"value", "residuals", "constraints"})
        shaped = [str(each.simulated.y) for each in self.comparisons]
        shaped += [str(each.y) for each in self.series_outputs.values()]
        return [*filter(None, [keys.pop("value", None)]), *chain(*keys.values()), *shaped]

    @property
    def residual_labels(self) -> list[str]:
        """Return the labels of the residuals that follow the comparisons', where they are known."""
        return []

    def measured(self, files: Mapping[str, File]) -> list[MeasuredSeries]:
        """Read each comparison's measurements, in the order of the residuals."""
        return []


class FitObjective(BaseObjective):
    """An objective that can give residuals has these keys."""

    absolute_sigma: bool | None = Field(
        None,
        description="Whether residuals that come from no comparison are divided by their sigma",
    )
    correlated: bool = Field(False, description="Whether neighbouring errors are alike")
    cases: NamedSettings = None
    combine: Combine = None
    scenarios: NamedSettings = None
