"""Who is asking, and which job they may see."""

import math
import re
from typing import Annotated

from fastapi import Depends, HTTPException, Path, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from app.resources import ResourcesDep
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


def _unauthorised(detail: str) -> HTTPException:
    return HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})


Owner = Annotated[str, Depends(authenticate)]


def _own_job(
    job_id: Annotated[str, Path(alias="id")],
    owner: Owner,
    resources: ResourcesDep,
    request: Request,
) -> Job:
    if not re.fullmatch(r"[0-9a-f]{32}", job_id):
        raise jobs.NoSuchJobError(job_id)
    request.state.job_id = job_id  # for the log
    return jobs.get(resources.database, owner, job_id)


OwnJob = Annotated[Job, Depends(_own_job)]


async def _solved_job(job: OwnJob) -> Job:
    if job.status in (Status.QUEUED, Status.RUNNING):
        detail = f"The job is {job.status}. Poll /v1/jobs/{job.id} until it has succeeded."
        raise HTTPException(409, detail, {"Retry-After": "1"})
    if job.status == Status.FAILED:
        raise HTTPException(409, f"The job failed, so it has no results. {job.error}")
    if job.status == Status.CANCELLED:
        raise HTTPException(409, "The job was cancelled, so it has no results. Post it again.")
    return job


SolvedJob = Annotated[Job, Depends(_solved_job)]
