"""What a job that has succeeded gives: metrics, values and networks."""

from collections.abc import AsyncIterator
from functools import partial
from io import BytesIO
from typing import Annotated

import anyio.lowlevel
from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse

from app import openapi, schemas
from app.access import SolvedJob
from app.body import PointsBody
from app.evaluation import evaluate_job
from app.offload import CHUNK_BYTES
from app.openapi import refusals
from app.resources import ResourcesDep
from app.solutions import network_file
from worker.store import results
from worker.store.jobs import NoSuchJobError

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"], responses=refusals(404, 409))

BINARY = "application/octet-stream"


@router.get("/metrics")
def get_metrics(job: SolvedJob, resources: ResourcesDep) -> schemas.Metrics:
    """The settings used, each step's fit, and the errors at each saved time."""
    steps = results.outline(resources.database, job.id)
    if not steps:
        raise NoSuchJobError(job.id)
    return schemas.Metrics.model_validate(
        {
            "converged": steps[-1].converged,
            "solve_seconds": steps[-1].seconds,
            "settings": steps[-1].settings,
            "steps": [{"index": step.index, "time": step.time, **step.metrics} for step in steps],
            "snapshots": [step.snapshot for step in steps if step.snapshot is not None],
        }
    )


@router.post(
    "/evaluate",
    response_model=schemas.Values,
    responses=refusals(413, 422),
    openapi_extra=openapi.takes_evaluation(),
)
async def evaluate(job: SolvedJob, body: PointsBody, resources: ResourcesDep) -> Response:
    """The solution, and if asked its gradient, at points, at any time from 0 to the end."""
    work = partial(evaluate_job, job_id=job.id)
    answer = await resources.offloader.run(work, body, job.problem_bytes)
    length = {"Content-Length": str(len(answer))}
    return StreamingResponse(_in_pieces(answer), headers=length, media_type="application/json")


async def _in_pieces(content: bytes) -> AsyncIterator[bytes]:
    """Written whole, tens of megabytes would be copied while every other request waits."""
    for start in range(0, len(content), CHUNK_BYTES):
        yield content[start : start + CHUNK_BYTES]
        await anyio.lowlevel.checkpoint()


@router.get(
    "/network",
    response_class=Response,
    responses={200: {"description": "A safetensors file.", "content": {BINARY: {}}}}
    | refusals(422),
)
async def get_network(
    job: SolvedJob, resources: ResourcesDep, wanted: Annotated[schemas.NetworkChoice, Query()]
) -> Response:
    """The trained networks of every saved time, or of one."""
    work = partial(network_file, job_id=job.id, time=wanted.time)
    name = job.id if wanted.time is None else f"{job.id}-t{wanted.time:g}"
    return Response(
        await resources.offloader.run(work, BytesIO(), job.problem_bytes),
        media_type=BINARY,
        headers={"Content-Disposition": f'attachment; filename="{name}.safetensors"'},
    )
