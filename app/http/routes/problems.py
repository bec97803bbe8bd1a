"""Help with writing a problem: validation, the schema and the examples."""

from typing import Any

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import JSONResponse

from app.http import openapi, schemas
from app.http.body import FilesBody, ProblemBody
from app.http.offload import SMALL_BYTES
from app.http.openapi import refusals
from app.http.resources import ResourcesDep
from app.http.submissions import review_problem
from app.http.uploads import Upload, WithTables, with_tables
from solver import examples
from solver.problem import ProblemSpec

router = APIRouter(prefix="/v1", tags=["problems"])


@router.post(
    "/problems/validate", responses=refusals(413, 422), openapi_extra=openapi.takes_problem()
)
async def validate_problem(body: ProblemBody, resources: ResourcesDep) -> schemas.ValidProblem:
    """Check a problem as posting it would, and make no job."""
    return await resources.offloader.run(review_problem, body)


@router.post(
    "/problems/tables",
    response_model=WithTables,
    responses=refusals(413, 422),
    openapi_extra=openapi.takes(Upload),
)
async def read_tables(body: FilesBody, resources: ResourcesDep) -> Response:
    """Read a problem's tables from the files sent with it. No path is opened, and none is kept."""
    # Even a small file goes to a helper process: a damaged one may crash the library that reads it.
    answer = await resources.offloader.run(with_tables, body, stored_bytes=SMALL_BYTES)
    return Response(answer, media_type="application/json")


@router.get("/problems/schema")
def get_schema() -> dict[str, Any]:
    """The JSON Schema of a problem, for editors."""
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, **ProblemSpec.model_json_schema()}


@router.get("/examples")
def list_examples(resources: ResourcesDep) -> schemas.Examples:
    """The problems that come with the service."""
    folder = f"{resources.settings.root_path}/v1/examples"
    return schemas.Examples(
        examples=[
            schemas.Example(name=name, summary=examples.summary(name), href=f"{folder}/{name}")
            for name in examples.names()
        ]
    )


@router.get("/examples/{name}", responses=openapi.gives_problem() | refusals(404))
def get_example(name: str) -> JSONResponse:
    """An example, ready to post."""
    if name not in examples.names():
        raise HTTPException(404, f"There is no such example. Use {', '.join(examples.names())}.")
    return JSONResponse(examples.load(name))
