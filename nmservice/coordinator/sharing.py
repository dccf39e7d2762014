"""Tells which rows of a journal can share one run.

A run depends only on its *inputs*: the settings that the simulator is given, the variables that
reach it, and the seed. So a variable that only scoring or another case uses costs no run. A row
whose inputs have been run already is *shared*: it refers to that run, and scores its record anew.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from nmservice.search.keys import RunKey
from nmservice.spec.cases import Case
from nmservice.spec.objectives.command import CommandObjective

Inputs: TypeAlias = tuple[str, bytes, int]


class Source(NamedTuple):
    """The row of this number has a run that others can share."""

    number: int
    run: str


class SharedRuns:
    """This is one job's index of its runs, by their inputs."""

    def __init__(self, cases: Mapping[str, Case]) -> None:
        alike = Counter(case.run for case in cases.values())
        self._cases = {
            name: case
            for name, case in cases.items()
            if isinstance(case.objective, CommandObjective)
            and (len(case.reach) < len(case.variables) or alike[case.run] > 1)
        }
        """Only the rows of these cases can have the same inputs as another row."""
        self._sources: dict[Inputs, Source | None] = {}

    @property
    def possible(self) -> bool:
        return bool(self._cases)

    def inputs(self, row: RunKey) -> Inputs | RunKey:
        """Return what is the same for all rows that can share a run with this one."""
        if (case := self._cases.get(row.case)) is None:
            return row
        inputs = case.run, row.x[case.reach].tobytes(), row.replicate
        return row if self._sources.get(inputs, True) is None else inputs

    def add(self, row: RunKey, source: Source) -> None:
        """Note the run of a settled row, unless its inputs have one already."""
        if not isinstance(inputs := self.inputs(row), RunKey):
            self._sources.setdefault(inputs, source)

    def withdraw(self, row: RunKey) -> None:
        """Have all rows with these inputs run by themselves, as when their run has no record."""
        if not isinstance(inputs := self.inputs(row), RunKey):
            self._sources[inputs] = None

    def source(self, row: RunKey) -> Source | None:
        inputs = self.inputs(row)
        return None if isinstance(inputs, RunKey) else self._sources.get(inputs)
