"""What the ways of stepping share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Protocol

import torch

from solver.fitting.training import Fit
from solver.methods.heads import HeadFit, Task
from solver.methods.run import Run
from solver.methods.schedule import Strain, even_times
from solver.networks.network import Network

# A saved time is fitted to this share of the tolerance, which leaves room for sampling error.
GOAL = 0.6


@dataclass(frozen=True)
class Outcome:
    """A step's network. `anchor` says that it was fitted to the tolerance."""

    time: float
    network: Network
    fit: Fit
    anchor: bool = True
    metrics: dict[str, float | bool] = field(default_factory=dict)
    mend: Task | None = None
    """What to refit if the tolerance is missed. Only a target that is the truth can mend that."""
    settings: dict[str, Any] = field(default_factory=dict)
    """What the method reports in place of the usual settings."""
    cause: str | None = None
    """Why the tolerance is missed if it is, and what to change. By default, the fits tell."""
    snapshot: dict[str, Any] | None = None
    """The measures of a saved time, from a method that takes them itself."""
    doubts: Sequence[str] = ()
    """Warnings of errors that no estimate shows. With any, the solve has not converged."""


class Stepper(Protocol):
    """Fits the initial condition, and then each step after the run's latest."""

    def first(self) -> Outcome:
        """Fit the initial condition."""

    def next(self) -> Outcome:
        """Take one step."""


def first_fit(run: Run, goal: float, share: float, periodic_features: bool = False) -> Outcome:
    """Fit the initial condition to a share of the tolerance, in a share of the time."""
    goal *= run.settings.tolerance
    task = Task(
        0.0, run.transport.initial, goal, run.deadline(share), periodic_features=periodic_features
    )
    return Outcome(0.0, *HeadFit(run, task, []).fitted(), mend=task)


def planned(run: Run, strain: Strain, per_step: float) -> list[float]:
    """Return the ends of the steps: those that the user asked for, or pieces of equal strain."""
    saved = run.problem.saved_times
    if run.settings.steps is not None:
        return even_times(saved, run.settings.steps)
    return [t for a, b in pairwise(saved) for t in strain.cuts(a, b, per_step)]


def joined(fits: list[Fit]) -> Fit:
    """Sum up the fits of one step."""
    return replace(
        fits[-1],
        iterations=sum(fit.iterations for fit in fits),
        points=max(fit.points for fit in fits),
        dtype=torch.float64 if any(fit.dtype == torch.float64 for fit in fits) else torch.float32,
        limit=next((fit.limit for fit in fits if fit.limit), None),
    )
