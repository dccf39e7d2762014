"""The route that plots are drawn from."""

from typing import Annotated

from fastapi import APIRouter, Query

from nmservice.api.errors import responses
from nmservice.api.service import JobId, Serving
from nmservice.spec.job import MOST_STARTS
from nmservice.spec.samples import Samples

router = APIRouter(tags=["history"])
StartNumber = Annotated[
    int | None,
    Query(ge=0, lt=MOST_STARTS, description="Whose iterations to give; by default the best's."),
]


@router.get("/jobs/{id}/samples", responses=responses(404))
def get_samples(service: Serving, id: JobId, start: StartNumber = None) -> Samples:
    """The job with its history, thinned for plots. Its size does not grow with the job."""
    return service.store.samples.get(id, start)
