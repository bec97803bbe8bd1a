"""What a method yields and the service stores. Plain data: importing it does not load torch."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Step:
    """One finished time step. Index 0 is the fit of the initial condition.

    `settings`, `warnings`, `converged` and `seconds` describe the solve so far, so the last
    step's values are the job's.
    """

    index: int
    time: float
    network: bytes  # safetensors
    anchor: bool  # fitted to the tolerance, so later times may be evaluated from it
    metrics: dict[str, Any]
    snapshot: dict[str, Any] | None  # the errors, mass and range; only at saved times
    settings: dict[str, Any]
    seconds: float
    warnings: list[str] = field(default_factory=list)
    converged: bool | None = None  # None until the last step


@dataclass(frozen=True)
class Progress:
    """How far a solve has come."""

    fraction: float
    time: float
    eta_seconds: float | None
