"""The one loop. Every method and every equation goes through it.

A step finds u[n+1] = argmin_v sum_i w_i (v(x_i) - (S u[n])(x_i))^2, where S carries a solution
over the step: algorithm 1 of Franck, Michel-Dansac, Navoret and Vigon, "Neural semi-Lagrangian
method for high-dimensional advection-diffusion problems". The propagator is S, the sampler gives
the x_i and w_i, and the approximator finds v.
"""

from collections.abc import Iterator
from typing import Generic, NamedTuple, Protocol, TypeVar

from solver.methods.collocation import Collocation
from solver.methods.controller import Controller
from solver.methods.history import Effort, Entry, History, Snapshot, State
from solver.methods.report import Report
from solver.steps import Step

# What is fitted: values at points, or for the PINN family the rows of the equation's residual.
Target = TypeVar("Target")
Given = TypeVar("Given", covariant=True)  # noqa: PLC0105
Taken = TypeVar("Taken", contravariant=True)  # noqa: PLC0105


class Propagator(Protocol[Given]):
    """Carries the solution over a step."""

    def target(self, past: History, time: float) -> Given:
        """Return what the solution at a later time is fitted to. With no past, that time is 0."""

    def finish(self, state: State) -> State:
        """Complete a step with what needs its fit, such as the mass or the electric field."""
        return state


class Approximator(Protocol[Taken]):
    """Represents the solution."""

    def fit(
        self, target: Taken, draw: Collocation, past: History, effort: Effort, tried: State | None
    ) -> State:
        """Fit a target. If this step was `tried` already, improve on that."""


class Estimator(Protocol):
    """Judges the error at a saved time."""

    def snapshot(self, state: State, draw: Collocation, past: History) -> Snapshot:
        """Measure a state, on points that no fit has seen."""


class Method(NamedTuple, Generic[Target]):
    """The parts of one solve."""

    propagator: Propagator[Target]
    approximator: Approximator[Target]
    sampler: Collocation
    controller: Controller
    estimator: Estimator
    report: Report


def march(method: Method[Target], past: History) -> Iterator[Step]:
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
