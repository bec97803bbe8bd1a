"""A job's solution as a whole: slices on grids."""

from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Response

from app.http.answering import QueriedJob, answered, file_stem, sent
from app.http.openapi import refusals
from app.http.resources import ResourcesDep
from app.queries.field import FieldChoice, FieldValues
from app.queries.formats.writing import SLICE_FORMATS
from app.queries.jobs import field_file

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"], responses=refusals(404, 409, 422))


@router.get(
    "/field",
    response_model=FieldValues,
    responses={200: {"content": {kind.media_type: {} for kind in SLICE_FORMATS.values()}}},
)
async def get_field(
    job: QueriedJob, resources: ResourcesDep, wanted: Annotated[FieldChoice, Query()]
) -> Response:
    """The solution on a regular grid along one to three axes or parameters."""
    work = partial(field_file, job_id=job.id, wanted=wanted)
    kind = SLICE_FORMATS[wanted.format]
    name = None if wanted.format == "json" else f"{file_stem(job, wanted.time)}.{kind.suffix}"
    return sent(await answered(resources, job, work, heavy=True), kind.media_type, name)
