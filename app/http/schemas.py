"""What the API takes and gives, apart from the problem itself."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from worker.store.models import Status

_ID = "3f2b8c1e9a7d4e56b0c4d1a2e3f40516"


class JobProgress(BaseModel):
    fraction: float = Field(description="From 0 to 1.", examples=[0.4])
    time: float = Field(description="The equation's time that the solve has reached.")
    eta_seconds: float | None = Field(description="The seconds left, while it runs.")


class JobLinks(BaseModel):
    self: str = Field(examples=[f"/v1/jobs/{_ID}"])
    problem: str
    cancel: str
    metrics: str
    evaluate: str
    network: str


class Job(BaseModel):
    """One solve of one problem."""

    id: str = Field(examples=[_ID])
    name: str | None = Field(examples=["A bump on a turntable"])
    status: Status
    waiting_for: str | None = Field(description="Why a queued job has not started.")
    progress: JobProgress
    attempt: int = Field(description="How many times a worker has taken it.")
    converged: bool | None = Field(description="Whether it met its tolerance, once that is known.")
    warnings: list[str]
    error: str | None = Field(description="Why it failed.", examples=[None])
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    links: JobLinks


class JobPage(BaseModel):
    jobs: list[Job] = Field(description="Newest first.")
    next: str | None = Field(description="The path of the next page, or null on the last.")


class JobFilter(BaseModel):
    model_config = ConfigDict(extra="forbid")

    status: Status | None = None
    limit: int = Field(default=50, ge=1, le=500)
    cursor: int | None = Field(default=None, ge=0, le=2**53, description="From `next`.")


class ErrorNorms(BaseModel):
    model_config = ConfigDict(extra="allow")

    rms: float | None
    max: float | None
    relative: float | None


class EstimatedError(ErrorNorms):
    method: str


class Snapshot(BaseModel):
    """The solution's errors, mass and range at a saved time. What is not finite is null."""

    model_config = ConfigDict(extra="allow")

    time: float
    estimated_error: EstimatedError | None
    exact_error: ErrorNorms | None = Field(description="Null unless the problem has `exact`.")
    mass: float | None
    min: float | None
    max: float | None


class StepMetrics(BaseModel):
    """One time step and its fit, or its plasma's integrals. Index 0 is the initial condition."""

    model_config = ConfigDict(extra="allow")

    index: int
    time: float


class Metrics(BaseModel):
    converged: bool | None
    solve_seconds: float
    settings: dict[str, Any] = Field(description="Those given and those chosen.")
    steps: list[StepMetrics]
    snapshots: list[Snapshot]


class ValidProblem(BaseModel):
    valid: Literal[True] = True
    name: str | None
    columns: list[str] = Field(description="The order of a point's numbers.", examples=[["x", "c"]])
    saved_times: list[float] = Field(examples=[[0, 0.5, 1]])
    advice: list[str] = Field(
        default=[], description="How it might be solved better. None of this is a fault."
    )


class Example(BaseModel):
    name: str = Field(examples=["pulse-1d"])
    summary: str
    href: str = Field(examples=["/v1/examples/pulse-1d"])


class Examples(BaseModel):
    examples: list[Example]


class Health(BaseModel):
    status: Literal["ok"] = "ok"


class Readiness(Health):
    broker: Literal["up", "down"] | None = Field(default=None, description="With `only`.")


class FaultDetail(BaseModel):
    pointer: str = Field(
        description="A JSON pointer into the body, or /query/NAME, or /header/NAME.",
        examples=["/equation/velocity/0"],
    )
    detail: str = Field(description="What is wrong there, and how to mend it.")


class ProblemDetails(BaseModel):
    """A refusal, as in RFC 9457."""

    type: str = Field(examples=["about:blank"])
    title: str
    status: int
    detail: str
    errors: list[FaultDetail] = Field(default=[], description="In a 422, every fault found.")
