"""Combinations that are well formed, but that the solver cannot do right."""

from collections.abc import Iterator

from torch import Tensor

from solver.errors import Fault
from solver.problem.model import Problem

# Relative to the largest value: 1 + sin(x) may fall below zero by rounding alone.
NEGATIVE_ROUNDING = 1e-12


def unsupported(problem: Problem, points: Tensor | None) -> Iterator[Fault]:
    """List the reasons to refuse a problem. `points` (N, columns) sample its domain, if known."""
    settings = problem.settings
    if problem.diffusion is not None and settings.targets == "traced":
        yield Fault(
            "/solver/targets",
            "'traced' is not supported with diffusion. Give 'previous', or leave it out.",
        )
    if problem.diffusion is not None and settings.direction == "forward":
        yield Fault(
            "/solver/direction",
            "'forward' is not supported with diffusion. Give 'backward', or leave it out.",
        )
    intervals = len(problem.saved_times) - 1
    if settings.steps is not None and settings.steps < intervals:
        yield Fault(
            "/solver/steps",
            f"Each saved time ends a step. Give at least {intervals} steps, or save fewer times.",
        )
    if settings.network.positive and points is not None:
        initial = problem.initial(0.0, points)
        if initial.min() < -NEGATIVE_ROUNDING * initial.abs().max():
            yield Fault(
                "/solver/network/positive",
                f"A positive network cannot fit 'initial', which falls to "
                f"{float(initial.min()):.6g}. Leave 'positive' out.",
            )
