"""Puts the application together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from fastapi import Depends, FastAPI

from app import __version__, errors, openapi
from app.access import authenticate
from app.middleware import Linger, LocalOnly
from app.monitoring import Monitor, Observe
from app.offload import Bench, Offloader
from app.rate import RateLimiter
from app.resources import Resources
from app.routes import events, fields, jobs, operations, page, problems, results, umbridge, views
from app.settings import Settings
from app.watching import Watchers
from worker.broker import Broker, Doorbell
from worker.store.database import Database

DESCRIPTION = """\
Solves advection-diffusion equations with the neural semi-Lagrangian method. Post a problem to
`/v1/jobs`, poll the job, then evaluate the solution or download its networks."""


def create_app(settings: Settings, database: Database, broker: Broker) -> FastAPI:
    """The API, on a database that has been migrated."""
    monitor = Monitor(database)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Resources]]:
        with (
            closing(Doorbell(broker)) as doorbell,
            closing(Offloader(Bench(settings, database))) as offloader,
        ):
            rates = RateLimiter(settings.max_requests_per_second)
            resources = Resources(settings, database, broker, doorbell, offloader, rates, monitor)
            yield {"resources": resources}

    app = FastAPI(
        title="nsl",
        version=__version__,
        description=DESCRIPTION,
        lifespan=lifespan,
        responses=openapi.refusals(403),
        generate_unique_id_function=lambda route: route.name,
        redoc_url=None,
    )
    for subject in (jobs, events, results, fields, views, problems):
        app.include_router(
            subject.router,
            dependencies=[Depends(authenticate)],
            responses=openapi.refusals(401, 429, 503),
        )
    app.include_router(umbridge.router)
    app.include_router(operations.router)
    app.include_router(page.router)
    app.state.watchers = Watchers(database)
    errors.install(app)
    openapi.complete(app, keys_required=settings.keys_required)

    # The last added is the outermost.
    if not settings.keys_required:
        app.add_middleware(LocalOnly)
    app.add_middleware(Observe, monitor)
    app.add_middleware(Linger)
    return app
