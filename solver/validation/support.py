"""Combinations that are well formed, but that the solver cannot do right."""

from collections.abc import Iterator
from itertools import product

from torch import Tensor

from solver.errors import Fault
from solver.fitting.gram import MAX_GRAM_WEIGHTS, too_large_for_gram
from solver.problem.model import Problem
from solver.validation.grid_support import grid_faults
from solver.validation.jumps import jump_along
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
        yield from _jumps(problem, points)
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


def _jumps(problem: Problem, points: Tensor) -> Iterator[Fault]:
    """A jump in a term under the divergence acts as a source on a surface, which is not built."""
    domain, d = problem.domain, problem.domain.dimension
    checks, entries = [], product(range(d), repeat=2)
    if problem.conservative:
        checks += [(f"/equation/velocity/{i}", problem.velocity[i], i) for i in range(d)]
    checks += [("/equation/diffusion", problem.diffusivity(i, j), j) for i, j in entries]
    refused = set()
    for pointer, formula, axis in checks:
        at = None if pointer in refused else jump_along(formula, axis, domain, points, problem.end)
        if at is None:
            continue
        refused.add(pointer)
        name = domain.names[axis]
        mend = f"Smooth it over a small width w, as with tanh(({name} - {at:.6g}) / w)."
        if at == domain.high[axis]:
            mend = "Make it equal at the two ends of this periodic axis."
        yield Fault(
            pointer,
            f"This jumps at {name} = {at:.6g}. The equation differentiates it there, which is not "
            f"supported. {mend}",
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
