"""Making, watching, stopping and removing jobs."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Annotated
from urllib.parse import urlencode

from fastapi import APIRouter, Header, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from app.http import openapi, schemas
from app.http.access import Owner, OwnJob
from app.http.body import ProblemBody
from app.http.openapi import refusals
from app.http.resources import Resources, ResourcesDep
from app.http.submissions import check_problem
from app.http.watching import MAX_WAIT_SECONDS, WatchersDep, preferred_wait
from worker.store import heartbeats, jobs, results
from worker.store.models import Job, Status

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])


@router.post(
    "", status_code=202, responses=refusals(413, 422), openapi_extra=openapi.takes_problem()
)
async def create_job(
    owner: Owner,
    body: ProblemBody,
    resources: ResourcesDep,
    watchers: WatchersDep,
    request: Request,
    response: Response,
    idempotency_key: Annotated[
        str | None,
        Header(
            alias="Idempotency-Key",
            min_length=1,
            max_length=255,
            description="A retry with the same key and problem gets the same job.",
        ),
    ] = None,
    prefer: Annotated[
        list[str] | None,
        Header(
            alias="Prefer",
            description=f"`wait=N` holds the answer until the job ends, for at most N seconds "
            f"(up to {MAX_WAIT_SECONDS}).",
        ),
    ] = None,
) -> schemas.Job:
    """Check a problem and queue it. `Location` is where to poll."""
    submission = await resources.offloader.run(check_problem, body)

    def queue() -> tuple[Job, dict[str, int]]:
        # Read first: once the job is committed, the answer must not be a 503.
        workers = heartbeats.count_by_device(resources.database)
        job = jobs.create(
            resources.database,
            owner,
            submission,
            max_queued=resources.settings.max_queued_jobs,
            idempotency_key=idempotency_key,
        )
        if job.status == Status.QUEUED:
            resources.publisher.publish(job.id, job.device)
        return job, workers

    job, workers = await run_in_threadpool(queue)
    request.state.job_id = job.id
    with watchers.seat(owner) as room:
        if room and (seconds := preferred_wait(prefer or [])):
            response.headers["Preference-Applied"] = f"wait={seconds}"
            async for latest in watchers.follow(job, seconds):
                job = latest
    view = _view(resources, job, workers)
    response.headers["Location"] = view.links.self
    return view


@router.get("", responses=refusals(422))
def list_jobs(
    owner: Owner, resources: ResourcesDep, wanted: Annotated[schemas.JobFilter, Query()]
) -> schemas.JobPage:
    """Your jobs, newest first, a page at a time."""
    found = jobs.page(
        resources.database,
        owner,
        status=wanted.status,
        before=wanted.cursor,
        limit=wanted.limit + 1,
    )
    shown, following = found[: wanted.limit], None
    if len(found) > len(shown):
        query = wanted.model_dump(exclude_none=True) | {"cursor": shown[-1].number}
        following = f"{resources.settings.root_path}{router.prefix}?{urlencode(query)}"
    return schemas.JobPage(jobs=_views(resources, shown), next=following)


@router.get("/{id}", responses=refusals(404))
def get_job(job: OwnJob, resources: ResourcesDep) -> schemas.Job:
    """A job's status and progress."""
    return current_view(resources, job)


@router.get("/{id}/problem", responses=openapi.gives_problem() | refusals(404))
def get_problem(job: OwnJob, resources: ResourcesDep) -> Response:
    """The problem as it was posted."""
    return Response(results.problem_text(resources.database, job.id), media_type="application/json")


@router.post("/{id}/cancel", responses=refusals(404, 409))
def cancel_job(job: OwnJob, resources: ResourcesDep) -> schemas.Job:
    """Stop a job that is queued or running. Cancelling twice is harmless."""
    job = jobs.cancel(resources.database, job.owner, job.id)
    if job.status != Status.CANCELLED:
        raise HTTPException(409, f"The job has already {job.status}. DELETE removes it.")
    return _view(resources, job, {})


@router.delete("/{id}", status_code=204, responses=refusals(404))
def delete_job(job: OwnJob, resources: ResourcesDep) -> None:
    """Remove a job and its networks, stopping it if it runs."""
    jobs.remove(resources.database, job.owner, job.id)


def current_view(resources: Resources, job: Job) -> schemas.Job:
    return _views(resources, [job])[0]


def _views(resources: Resources, found: Sequence[Job]) -> list[schemas.Job]:
    waiting = any(job.status == Status.QUEUED for job in found)
    workers = heartbeats.count_by_device(resources.database) if waiting else {}
    return [_view(resources, job, workers) for job in found]


def _view(resources: Resources, job: Job, workers: dict[str, int]) -> schemas.Job:
    path = f"{resources.settings.root_path}{router.prefix}/{job.id}"
    links = {name: f"{path}/{name}" for name in schemas.JobLinks.model_fields} | {"self": path}
    return schemas.Job(
        id=job.id,
        name=job.name,
        status=Status(job.status),
        waiting_for=_waiting_for(job, workers),
        progress=schemas.JobProgress(
            fraction=job.fraction, time=job.time, eta_seconds=job.eta_seconds
        ),
        attempt=job.attempt,
        converged=job.converged,
        warnings=job.warnings,
        error=job.error,
        created_at=datetime.fromtimestamp(job.created_at, UTC),
        started_at=_instant(job.started_at),
        finished_at=_instant(job.finished_at),
        links=schemas.JobLinks(**links),
    )


def _waiting_for(job: Job, workers: dict[str, int]) -> str | None:
    if job.status != Status.QUEUED:
        return None
    if job.device == "cuda" and "cuda" not in workers:
        return (
            "A worker with a CUDA GPU: none is running. Start `nsl worker` on a machine that has "
            "one, or post the problem without solver.device."
        )
    return "Its turn on a worker." if workers else "A worker: none is running yet."


def _instant(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
