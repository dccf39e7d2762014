"""Compares two jobs, to see what the runs of the earlier one are worth to the later one.

A run depends on the job's *simulation*: the command or function, the files that it is given and the
seed. Its value also depends on the job's *scoring*: measurements and formulas. Between the two lie
the *suspects*, which the simulator may or may not read: the measured files, and outside programs.
"""

from typing import Any, NamedTuple

from nmservice.reuse.programs import LOCAL_FUNCTION, Programs, changed_programs, programs_of
from nmservice.search.keys import RunKey
from nmservice.spec.cases import Case
from nmservice.spec.job import JobSpec
from nmservice.spec.objectives.command import CommandObjective
from nmservice.spec.objectives.functions import PythonObjective
from nmservice.spec.objectives.union import AnyObjective

MOST_NAMED = 5


class Setup(NamedTuple):
    """A setup is a job's spec, and its outside programs as they were when it last went on."""

    spec: JobSpec
    programs: Programs

    @classmethod
    def now(cls, spec: JobSpec) -> "Setup":
        return cls(spec, programs_of(spec.objective.model_dump(), spec.files))


class Relation(NamedTuple):
    """A relation says what the runs of an earlier job are worth to a later one."""

    obstacle: str
    """This names the changes that make the runs useless. It is empty if they can be used."""
    suspects: list[str]
    """These files and programs have changed, so the runs must be tested first."""
    same_scoring: bool
    """If this is false, only runs that have a record can be used, and must be scored anew."""
    order: list[int | None] | None
    """If the list of variables has changed, each one's place in the earlier job's points is here.
    One that is new has none, and reaches none of the cases whose runs are used."""
    cases: dict[str, str]
    """The runs of each of these earlier cases hold for the later case that is named."""
    same_cases: bool

    @property
    def same_values(self) -> bool:
        """This is true if each point that both jobs have is worth the same in both."""
        return self.same_scoring and self.same_cases

    def key(self, earlier: RunKey, spec: JobSpec) -> RunKey:
        """Return an earlier run's key in the later job. A new variable is at its start."""
        if self.order:
            places, x = zip(self.order, spec.variables, strict=True), earlier.x
            moved = [variable.axis().start if at is None else x[at] for at, variable in places]
            earlier = RunKey.at(moved, earlier.replicate, earlier.case)
        return earlier.in_case(self.cases[earlier.case])


def relation(before: Setup, now: Setup) -> Relation:
    """Compare an earlier job with a later one."""
    old, new = before.spec, now.spec
    files = changed_files(old, new)
    deciding = [name for name in files if name not in _harmless_files(old, new)]
    cases = _matching_cases(old.cases, new.cases, set(files))
    other_variables = _variables(old) != _variables(new) and not (cases and _by_placeholder(new))
    same_simulation = _simulation(old) == _simulation(new)
    variables = "names, order or types" if _by_name(new) else "number"
    changes = {
        "the objective": not (same_simulation and _reads_enough(old.objective, new.objective)),
        f"the variables' {variables}": other_variables,
        listed(deciding): bool(deciding),
        "`noise` or its seed": (old.noise and old.seed) != (new.noise and new.seed),
    }
    obstacle = " and ".join(what for what, changed in changes.items() if changed)
    obstacle = obstacle or ("" if cases else "the inputs of every case")
    pairs = cases or {name: name for name in old.cases.keys() & new.cases.keys()}
    places = {name: at for at, name in enumerate(old.names)}
    reordered = not obstacle and _by_name(new) and old.names != new.names
    return Relation(
        obstacle,
        suspects=[*files, *changed_programs(before.programs, now.programs)],
        same_scoring=all(
            _scoring(old.cases[a]) == _scoring(new.cases[b]) for a, b in pairs.items()
        ),
        order=[places.get(name) for name in new.names] if reordered else None,
        cases=cases | _matching_cases(old.scenarios, new.scenarios, set(files)),
        same_cases=old.stated_cases == new.stated_cases and len(cases) == len(new.cases),
    )


def _harmless_files(old: JobSpec, new: JobSpec) -> set[str]:
    """Return the files whose change is only a suspect.

    These are the measured files, those that only some cases name, and those that have come or gone
    with a case.
    """
    cases = [*old.cases.values(), *new.cases.values()]
    harmless = {name for case in cases for name in case.objective.measured_files}
    if old.has_cases and new.has_cases:
        named = [case.files for case in (*cases, *old.scenarios.values(), *new.scenarios.values())]
        harmless |= set.union(*named) - set.intersection(*named)
    if {*old.cases, *old.scenarios} != {*new.cases, *new.scenarios}:
        harmless |= old.files.keys() ^ new.files.keys()
    return harmless - {*getattr(new.objective, "templates", ())}


def _matching_cases(
    old: dict[str, Case], new: dict[str, Case], changed: set[str]
) -> dict[str, str]:
    """Pair each earlier case with a later one that has its inputs: its namesake, if that has."""
    by_inputs = {case.inputs: case for case in reversed(new.values())}
    matches = {}
    for name, case in old.items():
        namesake = new.get(name)
        later = (
            namesake if namesake and namesake.inputs == case.inputs else by_inputs.get(case.inputs)
        )
        own_file_changed = case.name and changed & case.files - case.objective.measured_files
        if later and _reads_enough(case.objective, later.objective) and not own_file_changed:
            matches[name] = later.name
    return matches


def _reads_enough(old: AnyObjective, new: AnyObjective) -> bool:
    """Say whether the earlier objective read all that the later one needs of every run."""
    return new.reads - new.predicted <= old.reads and not rereads_an_output(old, new)


def rereads_an_output(old: AnyObjective, new: AnyObjective) -> bool:
    """Say whether two objectives read an output of one name in different ways."""
    before, after = old.number_outputs, new.number_outputs
    return any(before[name] != after[name] for name in before.keys() & after)


def changed_files(old: JobSpec, new: JobSpec) -> list[str]:
    """Name the files for workers that were changed, added or removed."""
    before, after = old.run_files, new.run_files
    return sorted(name for name in {*before, *after} if before.get(name) != after.get(name))


def listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_NAMED])


def _simulation(spec: JobSpec) -> dict[str, Any]:
    keys = spec.objective.simulation()
    if keys.get("function") == LOCAL_FUNCTION:
        keys.pop("args", None)  # which has only the fingerprint, and that is a suspect
    return keys


def _by_name(spec: JobSpec) -> bool:
    """Say whether the variables' names reach the objective. A function gets only an array."""
    return not isinstance(spec.objective, PythonObjective)


def _variables(spec: JobSpec) -> object:
    """Return what the objective can tell of the variables."""
    if not _by_name(spec):
        return len(spec.variables)
    variables = [(variable.name, variable.type) for variable in spec.variables]
    return sorted(variables) if _by_placeholder(spec) else variables


def _by_placeholder(spec: JobSpec) -> bool:
    """Say whether the simulator is given only the variables that placeholders name."""
    return isinstance(spec.objective, CommandObjective) and not spec.objective.protocol


def _scoring(case: Case) -> object:
    return case.objective.scoring(), case.settings, [each.identity() for each in case.measured]
