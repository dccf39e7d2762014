"""This module works out a job's cases: what the simulator is given in each, and what is compared.

A point is one run for each *case*. A job that states none has a single case, with an empty name. A
variable *reaches* a case if the simulator is given it there, directly or through a setting. A
*scenario* is a case that is no part of a point: a fit runs it around its answer, and predicts.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from pydantic import TypeAdapter, ValidationError

from nmservice.spec.comparisons import Comparisons, Simulated
from nmservice.spec.fields import errors_at, within
from nmservice.spec.objectives.command import CommandObjective
from nmservice.spec.objectives.outputs import AnyOutput
from nmservice.spec.objectives.union import AnyObjective
from nmservice.spec.settings import listed
from nmservice.spec.variables import Variable
from nmservice.validation import refuse
from nmworker.comparisons import MeasuredSeries
from nmworker.decks.settings import filled, settings_at, with_case
from nmworker.decks.templates import Renderer, values_by_name
from nmworker.expressions.expression import normalize_accents
from nmworker.outcomes import MAX_RESIDUALS, RunError
from nmworker.task import File, Setting, Settings

_SCORED = "compare", "residuals", "constraints"
_FILLED: dict[str, TypeAdapter[object]] = {
    "compare": TypeAdapter(Comparisons),
    "outputs": TypeAdapter(dict[str, AnyOutput]),
}


@dataclass(frozen=True, eq=False)
class Case:
    """A case is one of the runs that a point needs."""

    name: str
    settings: Settings
    """These are as the job states them, so some may be placeholders in the variables."""
    variables: Sequence[Variable]
    objective: AnyObjective
    """This is the job's objective, with the case filled into its comparisons and outputs."""
    series: list[MeasuredSeries]
    """The measurements are here as they were read, which other specs may share."""
    given: Settings
    """The simulator is given these of the settings, and perhaps the case's name as `case`."""
    reach: list[int]
    """The variables at these places reach the case. They are in the order of their names."""
    files: set[str]
    """The case's settings or its command name these of the job's files."""
    curves: Sequence[Simulated] = ()
    """A scenario's objective compares nothing, and it gives these series instead."""

    def settings_at(self, x: Sequence[float]) -> dict[str, Setting]:
        """Return the settings at a point."""
        if not any(isinstance(each, str) for each in self.settings.values()):
            return dict(self.settings)
        names = [each.name for each in self.variables]
        integer = [each.type == "integer" for each in self.variables]
        return settings_at(self.settings, values_by_name(names, integer, x))

    @cached_property
    def inputs(self) -> str:
        """This text is the same for two cases if each point gives their runs the same inputs."""
        reaching = [(self.variables[at].name, self.variables[at].type) for at in self.reach]
        by_name = isinstance(self.objective, CommandObjective) or "{{" in repr(self.given)
        return repr((sorted(self.given.items()), reaching if by_name else None))

    @cached_property
    def run(self) -> str:
        """Two cases can share a run if this is the same: they have its inputs, and read alike."""
        return repr((self.inputs, sorted(map(repr, self.objective.reads))))

    @cached_property
    def measured(self) -> list[MeasuredSeries]:
        """These are the case's series under their labels."""
        return [replace(s, name=self.label(s.name)) if self.name else s for s in self.series]

    def label(self, name: str) -> str:
        """Name an output or a series of this case, as in `dry.peak`."""
        return f"{self.name}.{name}" if self.name else name


def cases_of(
    objective: AnyObjective, variables: Sequence[Variable], files: Mapping[str, File], noisy: bool
) -> dict[str, Case]:
    """Check an objective in each of its cases, and read their measurements."""
    reader = _CaseReader(objective, variables, files, noisy)
    if (stated := objective.stated_cases) is None:
        return {"": reader.case("", {})}
    with within("cases"):
        named = listed(stated, files)
    cases, residuals = {}, 0
    for name, settings in named.items():
        cases[name] = reader.named_case(name, settings)
        residuals += sum(len(series.y) for series in cases[name].measured)
        if residuals > MAX_RESIDUALS:
            refuse(f"a fit takes at most {MAX_RESIDUALS:,} residuals in all its cases", "cases")
    return cases


def scenarios_of(
    objective: AnyObjective,
    variables: Sequence[Variable],
    files: Mapping[str, File],
    noisy: bool,
    cases: Collection[str],
) -> dict[str, Case]:
    """Check an objective in each of its scenarios. The job has `cases` of these names."""
    if (stated := getattr(objective, "scenarios", None)) is None:
        return {}
    with within("scenarios"):
        named = listed(stated, files)
    for name in named.keys() & cases:
        refuse(f"{name!r} is the name of a case already", "scenarios", name)
    unscored: dict[str, list[object]] = {key: [] for key in _SCORED if hasattr(objective, key)}
    reader = _CaseReader(objective.model_copy(update=unscored), variables, files, noisy, "scenario")
    scenarios = {}
    for name, settings in named.items():
        scenario = reader.named_case(name, settings)
        with errors_at("compare", prefix=f"in the scenario {name!r}: "):
            constants = {k: v for k, v in with_case(name, settings).items() if "{{" not in str(v)}
            curves = filled(
                [each.simulated.model_dump() for each in objective.comparisons], constants
            )
        with within("compare"):
            scenarios[name] = replace(scenario, curves=list(map(Simulated.model_validate, curves)))
    return scenarios


class _CaseReader:
    """This makes the cases of one objective, or its scenarios if that is the `kind`."""

    def __init__(
        self,
        objective: AnyObjective,
        variables: Sequence[Variable],
        files: Mapping[str, File],
        noisy: bool,
        kind: str = "case",
    ) -> None:
        self._kind = kind
        self._objective, self._variables, self._files = objective, variables, files
        self._names, self._noisy = [each.name for each in variables], noisy
        self._trial = dict.fromkeys(map(normalize_accents, self._names), 1.0)
        self._used: dict[str, set[str] | None] = {}
        """Cases whose settings have the same names and types need their templates checked once."""

    def named_case(self, name: str, settings: Settings) -> Case:
        """Make a case that the job states. Every error says which it is."""
        with within(f"{self._kind}s", name):
            self._check_names(settings)
            sources = dict(self._sources(settings))
        try:
            return self.case(name, settings, sources)
        except ValidationError as error:
            first = error.errors()[0]
            refuse(f"in the {self._kind} {name!r}: {first['msg']}", *first["loc"])

    def _check_names(self, settings: Settings) -> None:
        taken = dict.fromkeys(getattr(self._objective, "outputs", ()), "an output")
        taken |= {"case": "the case's own name"} | ({"seed": "the seed"} if self._noisy else {})
        taken |= dict.fromkeys(self._trial, "a variable")
        for name in settings:
            if name in taken:
                refuse(f"{name!r} already stands for {taken[name]}; rename the setting", name)

    def _sources(self, settings: Settings) -> Iterator[tuple[str, set[str]]]:
        """Yield the name of each setting that depends on variables, with theirs."""
        for name, setting in settings.items():
            renderer = Renderer(self._trial, trial=True)
            with errors_at(name):
                renderer.text(setting if isinstance(setting, str) else "")
            if renderer.used:
                yield name, renderer.used

    def case(
        self, name: str, settings: Settings, sources: Mapping[str, set[str]] | None = None
    ) -> Case:
        """Make a case. `sources` has the variables that its settings depend on."""
        sources = sources or {}
        values = with_case(name, settings_at(settings, self._trial, trial=True))
        constants = {key: value for key, value in values.items() if key not in sources}
        objective = self._with_constants(constants)
        values = {key: value for key, value in values.items() if key not in self._trial}
        used = self._check(objective, values)
        given = {k: v for k, v in with_case(name, settings).items() if k in values}
        reaching = set(self._trial)
        if used is not None:
            given = {key: value for key, value in given.items() if key in used}
            reaching = used.union(*(sources.get(key, ()) for key in given))
        places = sorted(range(len(self._names)), key=self._names.__getitem__)
        reach = [at for at in places if normalize_accents(self._names[at]) in reaching]
        words = *constants.values(), *self._command(values)
        files = {str(word).removeprefix("./") for word in words} & self._files.keys()
        series = objective.measured(self._files)
        return Case(name, settings, self._variables, objective, series, given, reach, files)

    def _with_constants(self, constants: Settings) -> AnyObjective:
        objective = self._objective
        for key, kind in _FILLED.items():
            if not (constants and getattr(objective, key, None)):
                continue
            with errors_at(key, prefix="only settings that hold no variable are known here: "):
                stated = filled(objective.model_dump(include={key})[key], constants)
            with within(key):
                objective = objective.model_copy(update={key: kind.validate_python(stated)})
        return objective

    def _command(self, values: Settings) -> list[str]:
        """Return the words of a case's command, if it has one. `_check` reports any fault."""
        renderer = Renderer({"seed": 1, **values, **self._trial}, trial=True)
        with suppress(RunError):
            return list(map(renderer.text, getattr(self._objective, "run", ())))
        return []

    def _check(self, objective: AnyObjective, values: Settings) -> set[str] | None:
        """Check the objective, and return the names that its placeholders use, or None for all."""
        program = self._command(values)[:1]
        kind = repr((program, [(name, type(value)) for name, value in values.items()]))
        if kind not in self._used:
            self._used[kind] = objective.check(self._names, self._files, self._noisy, values)
        return self._used[kind]
