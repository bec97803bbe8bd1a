"""Looking at a solution: what there is to look along, and pictures of it."""

from functools import partial
from io import BytesIO
from typing import Annotated

from fastapi import APIRouter, Query, Response

from app.http.access import OwnJob
from app.http.answering import QueriedJob, answered, file_stem, sent
from app.http.openapi import refusals
from app.http.resources import ResourcesDep
from app.queries.jobs import plot_file
from app.queries.outline import Outline, job_outline
from app.queries.plot import PlotChoice
from worker.store.models import Status

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"], responses=refusals(404))


@router.get("/outline")
async def get_outline(job: OwnJob, resources: ResourcesDep) -> Outline:
    """The problem's columns and times, with their formulas worked out."""
    work = partial(job_outline, job_id=job.id, solved=job.status == Status.SUCCEEDED)
    return await resources.offloader.run(work, BytesIO(), job.problem_bytes)


@router.get(
    "/plot",
    response_class=Response,
    responses={200: {"description": "A picture.", "content": {"image/png": {}, "image/gif": {}}}}
    | refusals(409, 422),
)
async def get_plot(
    job: QueriedJob, resources: ResourcesDep, wanted: Annotated[PlotChoice, Query()]
) -> Response:
    """A line or a heat map of the solution, still or animated, or a chart over time."""
    work = partial(plot_file, job_id=job.id, wanted=wanted)
    picture = await answered(resources, job, work, heavy=True)
    stem = file_stem(job, wanted.time) if wanted.view == "solution" else f"{job.id}-{wanted.view}"
    response = sent(picture, f"image/{wanted.format}")
    response.headers["Content-Disposition"] = f'inline; filename="{stem}.{wanted.format}"'
    return response
