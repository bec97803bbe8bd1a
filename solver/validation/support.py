"""Combinations that are well formed, but that the solver cannot do right."""

from collections.abc import Iterator

from torch import Tensor

from solver.errors import Fault
from solver.fitting.gram import MAX_GRAM_WEIGHTS, too_large_for_gram
from solver.problem.jumps import first_jump
from solver.problem.model import Problem
from solver.validation.feature_support import feature_faults
from solver.validation.grid_support import grid_faults
from solver.validation.residual_support import residual_faults

# Relative to the largest value: 1 + sin(x) may fall below zero by rounding alone.
NEGATIVE_ROUNDING = 1e-12
WALL_POINTS = 512
# This keeps a solve within about a gigabyte.
MAX_COORDINATES = 5_000_000


def unsupported(problem: Problem, points: Tensor | None) -> Iterator[Fault]:
    """List the reasons to refuse a problem. `points` (N, columns) sample its domain, if known."""
    yield from grid_faults(problem, points)
    if not problem.kinetic:
        yield from residual_faults(problem)
    if points is not None:
        yield from feature_faults(problem)
        yield from _velocity_jumps(problem)
        yield from _flat_wall(problem)
        yield from _too_large(problem)
    settings = problem.settings
    refused = (("targets", "traced", "previous"), ("direction", "forward", "backward"))
    for name, choice, other in refused:
        if problem.diffusion is not None and getattr(settings, name) == choice:
            detail = f"'{choice}' is not supported with diffusion."
            yield Fault(f"/solver/{name}", f"{detail} Give '{other}', or leave it out.")
    intervals = len(problem.saved_times) - 1
    if settings.steps is not None and settings.steps < intervals:
        yield Fault(
            "/solver/steps",
            f"Each saved time ends a step. Give at least {intervals} steps, or save fewer times.",
        )
    fixed = [c.value.constant or 0 for c in problem.conditions if c.kind == "dirichlet"]
    if settings.network.positive and min(fixed, default=0) < 0:
        yield Fault(
            "/solver/network/positive",
            "A positive network cannot take a negative Dirichlet value. Leave 'positive' out.",
        )
    elif settings.network.positive and points is not None:
        initial = problem.initial(0.0, points)
        if initial.min() < -NEGATIVE_ROUNDING * initial.abs().max():
            yield Fault(
                "/solver/network/positive",
                f"A positive network cannot fit 'initial', which falls to "
                f"{float(initial.min()):.6g}. Leave 'positive' out.",
            )


def _too_large(problem: Problem) -> Iterator[Fault]:
    settings = problem.settings
    if settings.optimizer == "natural-gradient" and too_large_for_gram(problem):
        yield Fault(
            "/solver/optimizer",
            f"The natural gradient takes at most {MAX_GRAM_WEIGHTS:,} weights. Give smaller "
            "'network.layers', or leave 'optimizer' out.",
        )
    most = MAX_COORDINATES // len(problem.domain.names)
    if settings.method != "grid" and (settings.points or 0) > most:
        yield Fault(
            "/solver/points",
            f"In this many dimensions the solver allows up to {most:,} points. Give fewer.",
        )


def _velocity_jumps(problem: Problem) -> Iterator[Fault]:
    """A jump in a velocity under the divergence acts as a source on a surface."""
    components = problem.velocity if problem.conservative else ()
    for axis, component in zip(range(problem.domain.dimension), components, strict=False):
        if (jump := first_jump(problem, [(component, axis)])) is not None:
            yield Fault(
                f"/equation/velocity/{problem.domain.declaration(axis)}",
                f"This jumps at {jump.place}. The equation differentiates it there, which is not "
                f"supported. Instead, {jump.mend}.",
            )


def _flat_wall(problem: Problem) -> Iterator[Fault]:
    """The wall is found from outside by the slope of `inside`, so it must have one."""
    domain = problem.domain
    if domain.inside is None:
        return
    points = domain.sample_box(WALL_POINTS, seed=0)
    outside = points[~(domain.inside(0.0, points) > 0)]
    slopes = domain.wall_gradient(0.0, outside)
    if len(outside) and not slopes.nan_to_num(0.0).any():
        yield Fault(
            "/domain/inside",
            "This has no slope outside the domain, so the wall has no direction. Give a formula "
            "that turns negative there, or comparisons joined by 'and' and 'or'.",
        )
