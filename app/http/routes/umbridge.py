"""Jobs that have succeeded, as UM-Bridge models named by their ids."""

from functools import partial
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, Request
from fastapi.concurrency import run_in_threadpool

from app.documents import parse_json, refusal, to_utf8
from app.http import openapi
from app.http.access import OwnerByUrl, authenticate_by_url, own_job, solved_job
from app.http.answering import answered
from app.http.body import SmallBody
from app.http.resources import ResourcesDep
from app.queries.checks import sound_fields
from app.queries.umbridge import (
    EvaluateRequest,
    GradientRequest,
    JacobianRequest,
    ModelRequest,
    model_output,
)
from solver.errors import Fault, InvalidInputError
from worker.store import results
from worker.store.models import Job

Message = TypeVar("Message", bound=ModelRequest)

PREFIX = "/umbridge"

router = APIRouter(
    tags=["umbridge"],
    dependencies=[Depends(authenticate_by_url)],
    responses=openapi.refusals(401, 429, 503),
)


class _Call:
    """A request that names its job in its body."""

    def __init__(
        self, request: Request, owner: OwnerByUrl, body: SmallBody, resources: ResourcesDep
    ) -> None:
        self._request, self._owner = request, owner
        self._body, self._resources = body, resources

    async def read(self, kind: type[Message]) -> tuple[Message, Job]:
        self._body.seek(0)
        document = parse_json(to_utf8(self._body.read()), self._resources.settings.max_json_depth)
        if not isinstance(document, dict):
            raise refusal("", 'Send an object, such as {"name": "JOB_ID"}.')
        faults: list[Fault] = []
        message = sound_fields(kind, document, faults)
        if faults:
            raise InvalidInputError(faults)
        find = partial(own_job, message.name, self._owner, self._resources, self._request)
        return message, await solved_job(await run_in_threadpool(find))

    async def output(self, kind: type[EvaluateRequest]) -> list[float]:
        message, job = await self.read(kind)
        return await answered(self._resources, job, partial(model_output, request=message))


Call = Annotated[_Call, Depends()]


def _taking(kind: type[ModelRequest]) -> dict[str, Any]:
    return {"responses": openapi.refusals(404, 409, 413, 422), "openapi_extra": openapi.takes(kind)}


@router.get("/Info")
def umbridge_info(owner: OwnerByUrl, resources: ResourcesDep) -> dict[str, float | list[str]]:
    """The protocol's version, and the ids of your jobs that have succeeded, newest first."""
    return {"protocolVersion": 1.0, "models": results.solved_ids(resources.database, owner)}


@router.post("/ModelInfo", **_taking(ModelRequest))
async def umbridge_model_info(call: Call) -> dict[str, dict[str, bool]]:
    """What a model supports."""
    await call.read(ModelRequest)
    supported = dict.fromkeys(("Evaluate", "Gradient", "ApplyJacobian"), True)
    return {"support": supported | {"ApplyHessian": False}}


@router.post("/InputSizes", **_taking(ModelRequest))
async def umbridge_input_sizes(call: Call) -> dict[str, list[int]]:
    """One vector: the time, the axes, then the parameters."""
    _, job = await call.read(ModelRequest)
    return {"inputSizes": [1 + job.columns]}


@router.post("/OutputSizes", **_taking(ModelRequest))
async def umbridge_output_sizes(call: Call, resources: ResourcesDep) -> dict[str, list[int]]:
    """One vector: u, or each of the problem's fields unless `config` names one."""
    message, job = await call.read(ModelRequest)
    fields = await run_in_threadpool(results.coupled_fields, resources.database, job.id)
    named = (message.config or {}).get("quantity") is not None
    return {"outputSizes": [1 if named else len(fields) or 1]}


@router.post("/Evaluate", **_taking(EvaluateRequest))
async def umbridge_evaluate(call: Call) -> dict[str, list[list[float]]]:
    """u, or each field, at a time and a point."""
    return {"output": [await call.output(EvaluateRequest)]}


@router.post("/Gradient", **_taking(GradientRequest))
async def umbridge_gradient(call: Call) -> dict[str, list[float]]:
    """The derivatives of u by the time, the axes and the parameters, times `sens`."""
    return {"output": await call.output(GradientRequest)}


@router.post("/ApplyJacobian", **_taking(JacobianRequest))
async def umbridge_apply_jacobian(call: Call) -> dict[str, list[float]]:
    """The derivative of u along `vec`."""
    return {"output": await call.output(JacobianRequest)}
