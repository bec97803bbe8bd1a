"""What passes between the parts of the loop, and the steps taken so far."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple

from typing_extensions import TypeVar

from solver.accuracy.norm import ErrorScale
from solver.accuracy.paths import TimeLevel
from solver.budget import Allowance
from solver.fitting.training import Fit
from solver.networks.network import Network
from solver.plasma.evolution import Evolution
from solver.problem import Problem

Snapshot = dict[str, Any]
"""The errors, mass and range at a saved time, as the API gives them."""

# What represents the solution at one time.
Held = TypeVar("Held", default=Network)


@dataclass(frozen=True)
class Effort:
    """How hard to fit: to the relative error `goal`, within an `allowance` of work."""

    goal: float
    allowance: Allowance
    keep: float | None = None
    """A start whose error is below this is kept as it is. By default, that is the goal."""
    polish: bool = False
    """Whether to go on past the goal, for as long as that pays well."""
    points: int = 0
    """The least number of held-out points."""
    stages: Mapping[float, "Effort"] = field(default_factory=dict)
    """The stages to fit first, by the time at which each ends."""


@dataclass(frozen=True)
class Plan:
    """A step as its controller sees it. `effort` is None once there is nothing left to fit."""

    time: float
    effort: Effort | None
    anchor: bool = True
    """Whether it is fitted to the tolerance, so that later times may be evaluated from it."""
    refit: Effort | None = None
    """What to try if it misses the tolerance. That helps only if its target is the truth."""
    refits: int = 0

    # These are stored among a step's metrics where they are set, and a resumed solve reads them.
    step_error: float | None = None  # relative, of a step with diffusion
    next_step: float | None = None  # the length that the next step tries first
    hurried: bool | None = None  # whether the budget kept it from being shorter
    reckless: bool | None = None  # whether it may miss what the data do, unseen by any estimate
    time_steps: int | None = None  # the explicit steps within it,
    time_error: float | None = None  # the sum of their relative errors,
    damping: float | None = None  # and the damping that they ended with
    level: int | None = None  # of a grid's schedule


@dataclass(frozen=True)
class State(Generic[Held]):
    """The solution at the end of a step, and how its fit went."""

    time: float
    network: Held
    fit: Fit[Any]
    mass_factor: float = 1.0  # by which it was scaled to keep the mass
    field: Evolution | None = None  # of a plasma, from here to the next state


class Entry(NamedTuple, Generic[Held]):
    """A finished step."""

    plan: Plan
    state: State[Held]
    snapshot: Snapshot | None


class History(Generic[Held]):
    """The finished steps of a solve, from the fit of the initial condition on."""

    def __init__(self, problem: Problem, scale: ErrorScale | None = None) -> None:
        """A `scale` learns the size of u from each saved time."""
        self.saved_times, self._dtype, self._scale = problem.saved_times, problem.dtype, scale
        self.entries: list[Entry[Held]] = []

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int) -> Entry[Held]:
        return self.entries[index]

    def __iter__(self) -> Iterator[Entry[Held]]:
        return iter(self.entries)

    @property
    def time(self) -> float:
        """The time of the latest step."""
        return self[-1].state.time if self else 0.0

    @property
    def network(self) -> Held:
        """The latest network."""
        return self[-1].state.network

    def append(self, entry: Entry[Held]) -> None:
        """Add a step."""
        self.entries.append(entry)
        network = entry.state.network
        if entry.snapshot is not None and self._scale is not None and isinstance(network, Network):
            self._scale.note(entry.snapshot["standard_deviation"], network.offset)

    def levels(self: "History[Network]") -> list[TimeLevel]:
        """Return the steps as an error estimate reads them."""
        return [
            TimeLevel(
                state.time,
                state.network.in_precision(self._dtype),
                snapshot["estimated_error"]["rms"] if snapshot else None,
                plan.step_error,
                state.mass_factor,
                state.fit.error,
            )
            for plan, state, snapshot in self
        ]
