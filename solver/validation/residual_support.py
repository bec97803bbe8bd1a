"""What the methods `pinn`, `discrete-pinn` and `neural-galerkin` refuse."""

from collections.abc import Iterator

from solver.errors import Fault
from solver.networks.network import weight_count
from solver.problem.model import Problem

EXPLICIT = ("discrete-pinn", "neural-galerkin")
# Each point carries a derivative along every axis of every input. Beyond these limits that, or
# the float64 Gram matrix of an explicit step, takes more than about a gigabyte.
MAX_COLUMNS, MAX_DERIVATIVES, MAX_WEIGHTS = 16, 20_000_000, 4500
# Fewer points cannot be shared among the interior, the boundary and those held out.
MIN_POINTS = 64


def residual_faults(problem: Problem) -> Iterator[Fault]:
    """List the reasons to refuse a problem, if its method works on the equation's residual."""
    settings, method = problem.settings, problem.settings.method
    if method not in ("pinn", *EXPLICIT):
        return
    unused = ["targets", "diffusion_order", "direction", *(["steps"] if method == "pinn" else [])]
    for name in unused:
        if getattr(settings, name) is not None:
            detail = f"The method '{method}' has no use for '{name}'. Remove it."
            yield Fault(f"/solver/{name}", detail)
    if problem.level_set:
        yield Fault(
            "/level_set",
            f"The method '{method}' does not aim at a level set. Give the method 'nsl', or leave "
            "'level_set' out to solve for u everywhere.",
        )
    if settings.sampling == "zero-set":
        yield Fault(
            "/solver/sampling", f"With the method '{method}', give 'uniform' or 'gradient'."
        )
    if method in EXPLICIT and settings.optimizer == "adam":
        yield Fault(
            "/solver/optimizer",
            f"The steps of '{method}' need the natural gradient. Leave 'optimizer' out.",
        )
    yield from _sizes(problem)


def _sizes(problem: Problem) -> Iterator[Fault]:
    settings, domain, method = problem.settings, problem.domain, problem.settings.method
    if len(domain.names) > MAX_COLUMNS:
        yield Fault(
            "/solver/method",
            f"The method '{method}' takes up to {MAX_COLUMNS} axes and parameters together. Give "
            "the method 'nsl'.",
        )
    inputs = len(domain.names) + sum(domain.periodic)
    most = MAX_DERIVATIVES // ((inputs + 1) * (domain.dimension + 2))
    if settings.points is not None and not MIN_POINTS <= settings.points <= most:
        yield Fault(
            "/solver/points",
            f"With the method '{method}', give from {MIN_POINTS} to {most:,} points here.",
        )
    if method in EXPLICIT and weight_count(problem) > MAX_WEIGHTS:
        yield Fault(
            "/solver/network/layers",
            f"The method '{method}' takes at most {MAX_WEIGHTS:,} weights. Give smaller layers.",
        )
