"""A job's history, thinned to what a plot can show."""

from pydantic import BaseModel, Field

from nmservice.spec.views import Iteration, Job, RunStatus


class Improvement(BaseModel):
    """A new best value."""

    number: int = Field(description="Its place among all the job's new best values.")
    evaluations: int
    seconds: float = Field(description="The job's running time when it was found.")
    f: float


class Run(BaseModel):
    """An evaluation without its point and outputs."""

    number: int
    f: float | None
    status: RunStatus
    used: bool
    started: float
    seconds: float
    slot: int


class Samples(BaseModel):
    job: Job
    improvements: list[Improvement] = Field(
        description="Any that is left out lies within 1/400 of each axis from one that is here."
    )
    runs: list[Run] = Field(description="Evenly spaced over the job.")
    latest: list[Run] = Field(description="The last runs, with none left out.")
    start: int = Field(description="The start that `iterations` belong to.")
    iterations: list[Iteration] = Field(
        description="Evenly spaced. With many variables, only some have their simplex."
    )
