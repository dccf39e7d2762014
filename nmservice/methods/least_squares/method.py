"""The method `least-squares`: its options, its loop, and when it asks for the check."""

from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from nmservice.methods.base import Method, Proposal, Report, Space, Step, Stop
from nmservice.methods.cache import Pace
from nmservice.methods.least_squares import rounds, stored
from nmservice.methods.least_squares.state import LeastSquaresState
from nmservice.methods.least_squares.tuning import END, FIRST, MODEL, REGION
from nmservice.methods.options import RoundOptions, StopOptions
from nmservice.methods.scales import first_sizes
from nmservice.methods.supervision.check.state import Checked
from nmservice.methods.supervision.options import SupervisedOptions
from nmservice.methods.supervision.supervisor import Supervisor
from nmservice.methods.supervision.tolerance import WORTHWHILE, Tolerance
from nmservice.methods.threads import one_thread
from nmservice.methods.trust_region.design import first_design
from nmservice.methods.trust_region.late import exchange
from nmservice.validation import refuse

MOST_VARIABLES = 200


class LeastSquaresOptions(RoundOptions, SupervisedOptions):
    """For fits: models every residual, tries `batch` points a round, and gives standard errors."""

    name: Literal["least-squares"] = "least-squares"
    needs_residuals: ClassVar[bool] = True
    models_outputs: ClassVar[bool] = True

    def complete(self, space: Space) -> Self:
        if len(space.start) > MOST_VARIABLES:
            message = f"least-squares takes up to {MOST_VARIABLES} free variables"
            refuse(f"{message}, not {len(space.start)}; use nelder-mead", "name")
        return super().complete(space)

    def build(self, stop: StopOptions) -> Method[Any]:
        pace = Pace(self.size, self.asynchronous and self.size > 1)
        return Supervisor(LeastSquares(pace, Tolerance(stop)), stop, self.restart, pace=pace)


class LeastSquares:
    """A trust-region search on a model of each residual."""

    version, upgrade = 2, staticmethod(stored.upgrade)
    models_residuals = True

    def __init__(self, pace: Pace, tolerance: Tolerance) -> None:
        self.pace, self.tolerance = pace, tolerance

    def start(self, space: Space) -> Step[LeastSquaresState]:
        n = len(space.start)
        design = yield from first_design(
            space, FIRST, self.pace, rounds.capacity(n, self.pace.batch)
        )
        samples, sizes = vars(design.samples), first_sizes(design.samples.space)
        state = LeastSquaresState(
            **samples,
            size=sizes,
            gauss_newton_hessian=np.eye(n),
            radius=REGION.first_radius,
            variances=np.array(MODEL.prior),
        )
        return _at_best(state)

    def iterate(self, state: LeastSquaresState) -> Step[LeastSquaresState]:
        if state.centre_value.outputs is None:
            return state
        plan = rounds.plan(state, self.pace.batch)
        if state.step != "check" and self._is_settled(plan):
            with one_thread():
                proposal = plan.surrogate.region.point(plan.steps[-1])
            return replace(
                rounds.with_slopes(plan.state, plan.surrogate, plan.steps[-1]),
                proposal=proposal,
                step="settle",
            )
        got = yield from exchange(state.running, state.ages, plan.trials, self.pace)
        return self._watched(rounds.learn(plan, got, self.pace.batch), len(got.values))

    def check(self, state: LeastSquaresState) -> Stop | None:
        if state.proposal is None and state.centre_value.outputs is not None:
            return None
        return Stop("exhausted", True, "The model finds nothing better.")

    def resume(self, state: LeastSquaresState, checked: Checked) -> LeastSquaresState:
        """Go on after a check that found a lower point, with its runs, sizes and noise."""
        check, probes = checked
        state = replace(
            state.adding(*probes.runs()),
            space=probes.space,
            step="check",
            radius=max(state.radius, END.least_radius),
            running=state.running[:0],
            ages=state.ages[:0],
            stalls=0,
            proposal=None,
            noise=check.residual_noise,
        )
        return _at_best(state)

    def report(self, state: LeastSquaresState) -> Report:
        explored = state.stalls >= END.patience * (len(state.size) + 2) / 4
        x = state.centre if state.proposal is None else state.proposal
        proposal = (
            Proposal(x, state.size, state.gauss_newton_hessian, state.rounds > 2, explored)
            if state.rounds
            else None
        )
        return Report(linear=state.provisional, proposal=proposal)

    @one_thread()
    def _is_settled(self, plan: rounds.Plan) -> bool:
        """Test whether the model's minimum is so near that one more step should be the last."""
        state, z = plan.state, plan.steps[-1]
        if state.centre_value.violation or plan.reach > 0.5:
            return False
        f, gain, move = state.centre_value.f, plan.promise(z), z @ plan.surrogate.region.axes
        return gain <= plan.deviation or self.tolerance.met_by_step(
            move, state.size, gain, f, END.claim
        )

    def _watched(self, state: LeastSquaresState, evaluations: int) -> LeastSquaresState:
        """Count the evaluations that have gained next to nothing, and end a search that crawls."""
        value, n = state.centre_value, len(state.size)
        height = value.violation or value.f
        clear = max(
            END.clear_gain * height,
            WORTHWHILE * self.tolerance.variance(value, n) * value.usable,
        )
        if abs(state.mark - height) > clear:
            return replace(state, mark=height, stalls=0)
        patience = max(END.patience * self.pace.batch, END.models * (n + 2))
        stalled = state.stalls + evaluations >= patience
        return replace(
            state, stalls=state.stalls + evaluations, proposal=state.centre if stalled else None
        )


def _at_best(state: LeastSquaresState) -> LeastSquaresState:
    ranks = [(value.outputs is None, value) for value in state.found]
    return state.centred(ranks.index(min(ranks)))
