"""What load balancers and monitoring ask."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from app.http import schemas
from app.http.access import authenticate
from app.http.errors import RETRY_SOON
from app.http.openapi import refusals
from app.http.resources import ResourcesDep

router = APIRouter(tags=["operations"])


@router.get("/healthz")
async def health() -> schemas.Health:
    """The API is alive."""
    return schemas.Health()


@router.get("/readyz", responses=refusals(422, 503), response_model_exclude_none=True)
def readiness(
    resources: ResourcesDep,
    only: Annotated[
        Literal["database"] | None,
        Query(description="For a load balancer: the API works on without its broker."),
    ] = None,
) -> schemas.Readiness:
    """The database takes writes, and the broker answers."""
    resources.database.ping()
    if only:
        return schemas.Readiness(broker="up" if resources.monitor.broker.up() else "down")
    if resources.broker.fault():
        raise HTTPException(503, "The broker is unavailable.", RETRY_SOON)
    return schemas.Readiness()


@router.get(
    "/metrics",
    response_class=PlainTextResponse,
    dependencies=[Depends(authenticate)],
    responses=refusals(401, 429, 503),
)
def prometheus_metrics(resources: ResourcesDep) -> Response:
    """Counts of jobs and workers, and request times, for Prometheus."""
    return Response(generate_latest(resources.monitor.registry), media_type=CONTENT_TYPE_LATEST)
