"""Puts the application together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fastapi import Depends, FastAPI

from app import __version__
from app.http import errors, openapi
from app.http.access import authenticate
from app.http.middleware import HeadAsGet, Linger, LocalOnly, UnderPrefix
from app.http.monitoring import Monitor, Observe
from app.http.offload import Offloader
from app.http.rate import RateLimiter
from app.http.resources import Resources
from app.http.routes import (
    events,
    fields,
    jobs,
    operations,
    page,
    problems,
    reference,
    results,
    umbridge,
    views,
)
from app.http.watching import Watchers
from app.queries.context import QueryContext
from app.settings import Settings
from worker.broker import Broker, Publisher
from worker.store.database import Database

DESCRIPTION = """\
Solves advection-diffusion equations with the neural semi-Lagrangian method. Post a problem to
`/v1/jobs`, poll the job, then evaluate the solution or download its networks."""


def create_app(settings: Settings, database: Database, broker: Broker) -> FastAPI:
    """The API, on a database that has been migrated."""
    monitor = Monitor(database, broker)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Resources]]:
        with (
            closing(Publisher(broker)) as publisher,
            closing(Offloader(QueryContext(settings, database))) as offloader,
        ):
            rates = RateLimiter(settings.max_requests_per_second)
            resources = Resources(settings, database, broker, publisher, offloader, rates, monitor)
            yield {"resources": resources}

    app = FastAPI(
        title="nsl",
        version=__version__,
        description=DESCRIPTION,
        lifespan=lifespan,
        responses=openapi.refusals(403),
        generate_unique_id_function=lambda route: route.name,
        docs_url=None,
        redoc_url=None,
    )
    for subject in (jobs, events, results, fields, views, problems):
        app.include_router(
            subject.router,
            dependencies=[Depends(authenticate)],
            responses=openapi.refusals(401, 429, 503),
        )
    app.include_router(umbridge.router, prefix=umbridge.PREFIX)
    # UM-Bridge's C++ client takes no URL with a path.
    app.include_router(umbridge.router, include_in_schema=False)
    app.include_router(operations.router)
    app.include_router(page.router)
    app.include_router(reference.router)
    app.state.watchers = Watchers(database)
    errors.install(app)
    openapi.complete(app, keys_required=settings.keys_required)

    # The last added is the outermost.
    if not settings.keys_required:
        app.add_middleware(LocalOnly)
    app.add_middleware(Observe, monitor)
    app.add_middleware(HeadAsGet)
    app.add_middleware(Linger)
    if settings.root_path:
        app.add_middleware(UnderPrefix, settings.root_path)
    return app
