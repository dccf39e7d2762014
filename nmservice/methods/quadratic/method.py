"""The quadratic method: its options, its loop, and when it ends."""

from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from nmservice.methods.base import Method, ModelError, Report, Space, Step, Stop, Value
from nmservice.methods.cache import Pace
from nmservice.methods.options import RoundOptions
from nmservice.methods.quadratic.first import first_state
from nmservice.methods.quadratic.plan import plan_round
from nmservice.methods.quadratic.state import QuadraticState
from nmservice.methods.quadratic.tuning import NOISE, REGION, STEPS
from nmservice.methods.quadratic.update import update
from nmservice.methods.supervision.check.state import Checked
from nmservice.methods.supervision.options import SupervisedOptions
from nmservice.methods.trust_region.late import exchange
from nmservice.methods.versions import Fields
from nmservice.validation import refuse

MOST_VARIABLES = 100


class QuadraticOptions(RoundOptions, SupervisedOptions):
    """A trust-region method that fits a local model and tries `batch` points a round."""

    name: Literal["quadratic"] = "quadratic"
    models_outputs: ClassVar[bool] = True

    def complete(self, space: Space) -> Self:
        if len(space.start) > MOST_VARIABLES:
            message = f"quadratic takes up to {MOST_VARIABLES} free variables"
            refuse(f"{message}, not {len(space.start)}; use nelder-mead", "name")
        return super().complete(space)

    def moves(self) -> Method[Any]:
        return Quadratic(Pace(self.size, self.asynchronous), checked=self.restart.test != "none")


def upgrade(version: int, tag: str, fields: Fields) -> Fields:
    """Version 1 had no late runs or centre of its own. Up to 2 the values were rows of a table."""
    if tag != QuadraticState.kind():
        return fields
    fields = {
        "centre": fields["vertices"][0],
        "running": fields["points"][:0],
        "ages": np.zeros(0),
    } | fields
    if version == 1:
        fields["hyperparameters"] = fields.pop("roughness")
    rows, end = fields.pop("table").tolist(), 2 + fields.pop("equalities", 0)
    return fields | {
        "found": [Value(*row[:2]).carrying(row[end:], None, row[2:end]) for row in rows]
    }


class Quadratic:
    version, upgrade = 3, staticmethod(upgrade)

    def __init__(self, pace: Pace, checked: bool = True) -> None:
        self.pace = pace
        self.checked = checked
        """If this is true, the supervisor tests a claim of a minimum before it is reported."""

    def start(self, space: Space) -> Step[QuadraticState]:
        return first_state(space, self.pace)

    def iterate(self, state: QuadraticState) -> Step[QuadraticState]:
        plan = plan_round(state, self.pace.batch)
        got = yield from exchange(state.running, state.ages, plan.trials, self.pace)
        return update(state, plan, got, self.pace.batch)

    def check(self, state: QuadraticState) -> Stop | None:
        if state.settled >= NOISE.settled and state.values[0].usable:
            cause = "noise" if state.noise else "rounding"
            return Stop("exhausted", self.checked, f"The model finds no gain above the {cause}.")
        extent = state.region.size
        least = np.where(state.space.integer, REGION.integer_extent, 1e-15 * np.abs(state.centre))
        if (extent < least).all() or state.stalls > REGION.patience:
            return Stop("exhausted", self.checked, "The model finds nothing better.")
        return None

    def report(self, state: QuadraticState) -> Report:
        answer = state.centre if state.space.noisy and state.values[0].usable else None
        doubt, left = (
            state.doubt and ModelError(*state.doubt),
            np.inf if state.left is None else state.left,
        )
        noise, remaining = state.noise or None, state.remaining
        return Report(answer=answer, noise=noise, doubt=doubt, left=left, remaining=remaining)

    def resume(self, state: QuadraticState, checked: Checked) -> QuadraticState:
        """Go on after a check that found a lower point, with its runs and room for its move."""
        move = state.region.local(checked.probes.x[None])
        state = replace(
            state.adding(*checked.probes.runs()),
            step="check",
            frame=state.frame * max(float(np.linalg.norm(move)) / STEPS.single, 1),
            running=state.running[:0],
            ages=state.ages[:0],
            stalls=0,
            settled=0,
            doubt=None,
            left=None,
            remaining=None,
        )
        return state.centred(state.lowest)
