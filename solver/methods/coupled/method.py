"""Solving a nonlinear or coupled problem, and keeping what came before a breakdown."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from solver.budget import Budget, Clock
from solver.errors import BreakdownError, SolveError
from solver.grids.volumes.timing import Timing
from solver.methods.coupled.splitting import split_reactions
from solver.methods.coupled.steps import joined, parted
from solver.methods.finite_volumes import grid_finite_volumes
from solver.methods.grid_targets.choice import why_grid
from solver.methods.grid_targets.method import fitted_to_grid
from solver.methods.loop import Method, march
from solver.methods.start import Start, budget_for
from solver.problem import Problem
from solver.problem.coupling import frozen, transport_of
from solver.problem.features import finite_volume_obstacle
from solver.steps import Progress, Step
from solver.transport.invariants import field_bounds

# After a breakdown of the grid, the solve is repeated up to the first share of its time, or to a
# saved time below the second.
BEFORE, LATEST = 0.9, 0.98
# Other draws of the parameters may break down sooner, so that is tried so many times.
ATTEMPTS = 2


def coupled_steps(
    problem: Problem,
    device: str,
    stored: Sequence[Step],
    on_progress: Callable[[Progress], None] | None,
    clock: Clock | None,
) -> Iterator[Step]:
    """Yield the steps after those `stored`. Before a `BreakdownError`, yield earlier times."""
    steps = list(stored)
    budget = budget_for(problem, stored, on_progress, clock, lambda: steps[-1].time if steps else 0)
    try:
        for step in _steps(problem, device, stored, budget):
            steps.append(replace(step, network=b""))
            yield step
    except BreakdownError as failure:
        if not steps and not problem.steady:
            yield from _before(failure.time, problem, device, budget)
        raise


def _before(time: float, problem: Problem, device: str, budget: Budget) -> Iterator[Step]:
    """The grid solves the whole run before its first step, so a breakdown has left none."""
    for _ in range(ATTEMPTS):
        if not time:
            return
        started = False
        try:
            for step in _steps(_cut_short(problem, time), device, (), budget):
                started = True
                yield replace(step, converged=None)
        except BreakdownError as earlier:
            time = earlier.time
        except SolveError:  # the first failure is the one to report
            return
        if started:
            return


def _cut_short(problem: Problem, breakdown: float) -> Problem:
    saved = [t for t in problem.saved_times if t < LATEST * breakdown]
    times = tuple(sorted({*saved, max(*saved, BEFORE * breakdown)}))
    fields = tuple(replace(each, end=times[-1], saved_times=times) for each in problem.fields)
    return replace(problem, fields=fields, end=times[-1], saved_times=times)


def _steps(problem: Problem, device: str, stored: Sequence[Step], budget: Budget) -> Iterator[Step]:
    on_grid = finite_volume_obstacle(problem) is None
    starts = []
    for field, (unknown, bounds) in enumerate(
        zip(problem.unknowns, field_bounds(problem, Timing(problem).events()), strict=True)
    ):
        linear = frozen(problem, field) if on_grid else transport_of(problem, field)
        own = [parted(problem, step, unknown.name) for step in stored]
        starts.append(Start.within(linear, device, own, budget, bounds, follows=not on_grid))
    methods: Sequence[Method[Any]]
    if not on_grid:
        methods = split_reactions(problem, starts)
    elif (reason := why_grid(problem)) is None:
        methods = grid_finite_volumes(problem, starts)
    else:
        methods = fitted_to_grid(problem, starts, reason)
    names = [unknown.name for unknown in problem.unknowns]
    marches = [march(method, start.past) for method, start in zip(methods, starts, strict=True)]
    for steps in zip(*marches, strict=True):
        step = joined(problem, steps)
        yield replace(step, settings=step.settings | {"fields": names})
