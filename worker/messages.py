"""What a worker and its solver process say to each other, besides `Step` and `Progress`."""

from dataclasses import dataclass

from solver.steps import Step
from worker.devices import Gpus


@dataclass(frozen=True)
class Solve:
    """Order: solve this problem, from its stored steps on."""

    job_id: str
    problem: bytes
    device: str
    resume: list[Step]


@dataclass(frozen=True)
class Abandon:
    """Order: drop the solve in hand."""


@dataclass(frozen=True)
class UseThreads:
    """Order: compute on this many threads from now on."""

    count: int


@dataclass(frozen=True)
class Ready:
    """Report: torch has loaded, and has tried the GPU that is wanted."""

    gpus: Gpus


@dataclass(frozen=True)
class Ended:
    """Report: the solve is over. `unexpected` marks an error that the solver did not foresee."""

    error: str | None = None
    unexpected: bool = False
