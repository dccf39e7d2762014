"""The `method` and `stop` parts of a job."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field

from nmservice.methods.base import Method, Space
from nmservice.methods.supervision.rules import AnyRule
from nmservice.validation import Count, Model

EVALUATIONS_PER_VARIABLE = 1000
DEFAULT_BATCH, MOST_BATCH = 8, 256


class StopOptions(Model):
    """When a search ends."""

    max_evaluations: Count | None = Field(None, description="Never exceeded.")
    max_iterations: Count | None = Field(None, description="The first simplex is iteration 1.")
    max_seconds: float | None = Field(None, gt=0, description="Of running time.")
    target: float | None = Field(None, description="Stop at a value this good.")
    x_tolerance: float | None = Field(None, ge=0, description="Absolute. Zero turns it off.")
    f_tolerance: float | None = Field(None, ge=0, description="Absolute. Zero turns it off.")
    relative_tolerance: float | None = Field(
        None, ge=0, lt=1, description="Stands in for an absolute tolerance that is left out."
    )
    rules: list[AnyRule] = Field([], max_length=20, description="Any one ends the search.")


class MethodOptions(Model):
    """A method's settings. Each method extends this with its own."""

    name: str

    @property
    def faithful(self) -> bool:
        """Whether this copies another implementation, and so goes without our safeguards.

        Fixed variables stay in the simplex, a start outside the bounds is clipped, limits are
        tested before the method's own rules, and nothing watches for cycles or divergence.
        """
        return False

    def complete(self, space: Space) -> Self:
        """Check these options against the problem, and fill in the defaults that depend on it."""
        return self

    def complete_stop(self, stop: StopOptions, space: Space, starts: int) -> StopOptions:
        """Fill in what the user left out of `stop`. Completing it twice changes nothing."""
        return stop.filled(max_evaluations=EVALUATIONS_PER_VARIABLE * len(space.start) * starts)

    def build(self, stop: StopOptions) -> Method[Any]:
        """The method, with its stop rules and restarts. The search applies the limits."""
        raise NotImplementedError


class RoundOptions(MethodOptions):
    """The options of a method that chooses as many points at once as there are workers."""

    batch: Annotated[Count, Field(le=MOST_BATCH)] | Literal["auto"] = Field(
        DEFAULT_BATCH, description="Points a round. With auto, the slots that the job may use."
    )
    asynchronous: bool = Field(False, description="Go on without a round's slowest runs.")

    @property
    def size(self) -> int:
        return DEFAULT_BATCH if self.batch == "auto" else self.batch
