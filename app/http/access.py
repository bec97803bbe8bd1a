"""Who is asking, and which job they may see."""

import base64
import math
import re
from contextlib import suppress
from typing import Annotated

from fastapi import Depends, HTTPException, Path, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from app.http.resources import ResourcesDep
from worker.store import jobs, keys
from worker.store.models import NO_KEY, Job, Status

_bearer = HTTPBearer(
    auto_error=False,
    scheme_name="key",
    description="From `nsl keys create`. Not needed when the service listens on loopback.",
)


async def authenticate(
    request: Request,
    resources: ResourcesDep,
    credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)],
) -> str:
    """The owner of this request's jobs: a key's id, or `NO_KEY`."""
    if credentials is None:
        if resources.settings.keys_required:
            raise _unauthorised("Send an API key in the header `Authorization: Bearer KEY`.")
        return NO_KEY
    key_id = await run_in_threadpool(keys.identify, resources.database, credentials.credentials)
    if key_id is None:
        raise _unauthorised("This API key is unknown or revoked. `nsl keys create` makes one.")
    request.state.key_id = key_id
    if wait := resources.rates.take(key_id):
        rate = resources.settings.max_requests_per_second
        detail = f"A key may make {rate:g} requests a second. Slow down."
        raise HTTPException(429, detail, {"Retry-After": str(math.ceil(wait))})
    return key_id


async def authenticate_by_url(
    request: Request,
    resources: ResourcesDep,
    credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)],
) -> str:
    """For clients that cannot set a header: http://:KEY@host makes the key a Basic password."""
    scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        key = ""
        with suppress(ValueError):
            key = base64.b64decode(encoded).decode().partition(":")[2]
        credentials = HTTPAuthorizationCredentials(scheme=scheme, credentials=key)
    return await authenticate(request, resources, credentials)


def _unauthorised(detail: str) -> HTTPException:
    return HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})


Owner = Annotated[str, Depends(authenticate)]
OwnerByUrl = Annotated[str, Depends(authenticate_by_url)]


def own_job(
    job_id: Annotated[str, Path(alias="id")],
    owner: Owner,
    resources: ResourcesDep,
    request: Request,
) -> Job:
    if not re.fullmatch(r"[0-9a-f]{32}", job_id):
        raise jobs.NoSuchJobError(job_id)
    request.state.job_id = job_id  # for the log
    return jobs.get(resources.database, owner, job_id)


OwnJob = Annotated[Job, Depends(own_job)]


def unfinished(job: Job, available: str = "") -> HTTPException:
    """The refusal of a result that a job does not have. `available` says what it does have."""
    if job.status == Status.FAILED:
        if available:
            return HTTPException(409, f"The job failed. {job.error} {available}")
        return HTTPException(409, f"The job failed, so it has no results. {job.error}")
    if job.status == Status.CANCELLED:
        return HTTPException(409, f"The job was cancelled. {available or 'Post it again.'}")
    detail = f"The job is {job.status}. Poll /v1/jobs/{job.id} until it has succeeded. {available}"
    return HTTPException(409, detail.strip(), {"Retry-After": "1"})


async def solved_job(job: OwnJob) -> Job:
    if job.status != Status.SUCCEEDED:
        raise unfinished(job)
    return job
