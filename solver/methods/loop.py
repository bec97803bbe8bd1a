"""The one loop. Every method and every equation goes through it.

A step finds u[n+1] = argmin_v sum_i w_i (v(x_i) - (S u[n])(x_i))^2, where S carries a solution
over the step: algorithm 1 of Franck, Michel-Dansac, Navoret and Vigon, "Neural semi-Lagrangian
method for high-dimensional advection-diffusion problems". The propagator is S, the sampler gives
the x_i and w_i, and the approximator finds v.
"""

from collections.abc import Iterator
from typing import Any, Generic, NamedTuple, Protocol

from typing_extensions import TypeVar

from solver.methods.collocation import Collocation
from solver.methods.controller import Controller
from solver.methods.history import Effort, Entry, Held, History, Snapshot, State
from solver.methods.report import StepReport
from solver.steps import Step

# What is fitted: values at points, or for the PINN family the rows of the equation's residual.
Target = TypeVar("Target")
Given = TypeVar("Given", covariant=True)  # noqa: PLC0105
Taken = TypeVar("Taken", contravariant=True)  # noqa: PLC0105
# What supplies the points of one step: in a box, the sampler itself.
Draw = TypeVar("Draw", default=Collocation)
Drawn = TypeVar("Drawn", covariant=True)  # noqa: PLC0105
Used = TypeVar("Used", contravariant=True, default=Collocation)  # noqa: PLC0105


class Propagator(Protocol[Given, Held]):
    """Carries the solution over a step."""

    def target(self, past: History[Held], time: float) -> Given:
        """Return what the solution at a later time is fitted to. With no past, that time is 0."""

    def finish(self, state: State[Held]) -> State[Held]:
        """Complete a step with what needs its fit, such as the mass or the electric field."""
        return state


class Sampler(Protocol[Drawn]):
    """Supplies weighted points."""

    def catch_up(self, past: History[Any]) -> None:
        """Go through the steps of an earlier attempt."""

    def at(self, past: History[Any], time: float) -> Drawn:
        """Get ready for the step from the latest time to this one."""


class Approximator(Protocol[Taken, Used, Held]):
    """Represents the solution."""

    def fit(
        self,
        target: Taken,
        draw: Used,
        past: History[Held],
        effort: Effort,
        tried: State[Held] | None,
    ) -> State[Held]:
        """Fit a target. If this step was `tried` already, improve on that."""


class Estimator(Protocol[Used, Held]):
    """Judges the error at a saved time."""

    def snapshot(self, state: State[Held], draw: Used, past: History[Held]) -> Snapshot:
        """Measure a state, on points that no fit has seen."""


class Method(NamedTuple, Generic[Target, Draw, Held]):
    """The parts of one solve."""

    propagator: Propagator[Target, Held]
    approximator: Approximator[Target, Draw, Held]
    sampler: Sampler[Draw]
    controller: Controller
    estimator: Estimator[Draw, Held]
    report: StepReport[Held]


def march(method: Method[Target, Draw, Held], past: History[Held]) -> Iterator[Step]:
    """Take the steps that follow the past, and yield each as the service stores it."""
    propagator, approximator, sampler, controller, estimator, report = method
    sampler.catch_up(past)
    yield from report.steps(past)
    while plan := controller.plan(past):
        target = propagator.target(past, plan.time)
        draw = sampler.at(past, plan.time)
        state = snapshot = None
        while plan.effort:
            state = propagator.finish(approximator.fit(target, draw, past, plan.effort, state))
            if plan.time in past.saved_times:
                snapshot = estimator.snapshot(state, draw, past)
            plan = controller.review(plan, state, snapshot)
        assert state is not None
        past.append(Entry(plan, state, snapshot))
        yield from report.steps(past)
