"""What a job gives: metrics, values, integrals, draws and networks."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from app.http import openapi, schemas
from app.http.access import OwnJob, unfinished
from app.http.answering import QueriedJob, answered, file_stem, mentions, sent
from app.http.body import PointsBody, SmallBody
from app.http.openapi import refusals
from app.http.resources import ResourcesDep
from app.queries.evaluate import MEDIA_TYPES, evaluate_job
from app.queries.integrate import IntegralValues, Integration
from app.queries.jobs import integrate_job, network_file, sample_job
from app.queries.results import metrics_of
from app.queries.sample import SampleValues, Sampling
from app.queries.schemas import EvaluationChoice, NetworkChoice, Values
from app.queries.stored import stored_steps
from worker.store import results
from worker.store.models import Status

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"], responses=refusals(404, 409))

BINARY = "application/octet-stream"


@router.get("/metrics", responses=refusals(422))
def get_metrics(
    job: OwnJob,
    resources: ResourcesDep,
    so_far: Annotated[
        bool, Query(alias="partial", description="Give what there is, whatever the job's status.")
    ] = False,
) -> schemas.Metrics:
    """The settings used, each step's fit, and the errors at each saved time."""
    if job.status == Status.SUCCEEDED:
        steps = stored_steps(resources.database, job.id)
    elif so_far:
        steps = results.outline(resources.database, job.id)
    else:
        raise unfinished(job)
    return schemas.Metrics.model_validate(metrics_of(steps))


@router.post(
    "/evaluate",
    response_model=Values,
    responses={200: {"content": {kind: {} for kind in MEDIA_TYPES.values()}}} | refusals(413, 422),
    openapi_extra=openapi.takes_evaluation(),
)
async def evaluate(
    job: QueriedJob,
    body: PointsBody,
    request: Request,
    resources: ResourcesDep,
    wanted: Annotated[EvaluationChoice, Query()],
) -> Response:
    """The solution, and if asked its gradient, at points, at any time from 0 to the end."""
    accept = request.headers.get("accept", "").lower()
    accepted = [name for name, media_type in MEDIA_TYPES.items() if media_type in accept]
    if wanted.format is None and len(accepted) == 1:
        wanted = wanted.model_copy(update={"format": accepted[0]})
    work = partial(evaluate_job, job_id=job.id, wanted=wanted)
    heavy = wanted.verify or mentions(body, b"verify")
    return sent(*await answered(resources, job, work, body, heavy=heavy))


@router.post(
    "/integrate",
    response_model=IntegralValues,
    responses=refusals(413, 422),
    openapi_extra=openapi.takes(Integration, required=False),
)
async def integrate(job: QueriedJob, body: SmallBody, resources: ResourcesDep) -> Response:
    """Mass, moments, enclosed volume, marginals and means of formulas, with sampling errors."""
    work = partial(integrate_job, job_id=job.id)
    return sent(await answered(resources, job, work, body, heavy=True), MEDIA_TYPES["json"])


@router.post(
    "/sample",
    response_model=SampleValues,
    responses=refusals(413, 422),
    openapi_extra=openapi.takes(Sampling, required=False),
)
async def sample(job: QueriedJob, body: SmallBody, resources: ResourcesDep) -> Response:
    """Independent points drawn from a density. The same seed gives the same points."""
    work = partial(sample_job, job_id=job.id)
    return sent(await answered(resources, job, work, body, heavy=True), MEDIA_TYPES["json"])


@router.get(
    "/network",
    response_class=Response,
    responses={200: {"description": "The file.", "content": {BINARY: {}}}} | refusals(422),
)
async def get_network(
    job: QueriedJob, resources: ResourcesDep, wanted: Annotated[NetworkChoice, Query()]
) -> Response:
    """The weights of the saved times, or one of them as an ONNX or `torch.export` program."""
    work = partial(network_file, job_id=job.id, wanted=wanted)
    content = await answered(
        resources, job, work, heavy=wanted.format != "safetensors" or bool(wanted.steps)
    )
    return sent(content, BINARY, f"{file_stem(job, wanted.time)}.{wanted.format}")
