"""What the method `grid` refuses."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from solver.errors import Fault
from solver.grids import size
from solver.grids.choice import by_finite_volumes
from solver.grids.grid import Shape
from solver.grids.size import MAX_COUNT, MIN_COUNT, even_shape, fits, fixed_shape
from solver.problem.features import MAX_FINITE_VOLUME_AXES, finite_volume_obstacle
from solver.problem.model import Problem
from solver.problem.spec import SolverSettings
from solver.transport.step import Transport

# The settings that a grid obeys. Any other, if it is given, would be ignored.
OBEYED = frozenset(
    {"tolerance", "max_seconds", "method", "steps", "targets", "diffusion_order", "direction"}
    | {"nodes", "points", "seed", "precision", "device"}
)
# Up to this many columns, the largest grid is fine enough to be of use even where a jump puts the
# tolerance out of reach. It is refused only if it would miss the initial condition by USELESS.
FEW_COLUMNS, USELESS = 3, 0.1
SAMPLE = 2048


def grid_faults(problem: Problem, points: Tensor | None) -> Iterator[Fault]:
    """List the reasons to refuse a problem. `points` (N, columns) sample its domain, if known."""
    settings = problem.settings
    if settings.method != "grid":
        if settings.nodes is not None:
            yield Fault("/solver/nodes", "Only the method 'grid' has nodes. Leave this out.")
        return
    if problem.kinetic:  # refused with that form's own checks
        return
    yield from _ignored(problem)
    wall = problem.wall
    flat = wall and wall.kind == "neumann" and wall.value.constant == 0
    leaky = problem.diffusion is not None and wall and wall.kind != "dirichlet" and not flat
    if wall and leaky and (obstacle := finite_volume_obstacle(problem)):
        reason, mend = obstacle
        if problem.domain.dimension > MAX_FINITE_VOLUME_AXES:
            reason, mend = f"With more than {MAX_FINITE_VOLUME_AXES} axes, 'grid' does not take", ""
        yield Fault(
            "/solver/method",
            f"{reason} a '{wall.kind}' condition on a curved wall of a grid. "
            + (f"{mend}, or give the method 'nsl'." if mend else "Give the method 'nsl'."),
        )
    if fault := _shape_fault(problem) or (points is not None and _size_fault(problem, points)):
        yield fault


def _ignored(problem: Problem) -> Iterator[Fault]:
    settings, usual = problem.settings, SolverSettings()
    for name in SolverSettings.model_fields:
        if name not in OBEYED and getattr(settings, name) != getattr(usual, name):
            yield Fault(f"/solver/{name}", f"The method 'grid' has no use for '{name}'. Remove it.")
    if settings.direction == "forward" and problem.diffusion is None:
        yield Fault("/solver/direction", "A grid is traced backward only. Leave 'direction' out.")
    if settings.targets == "traced" and settings.steps is not None and problem.diffusion is None:
        yield Fault(
            "/solver/steps",
            "A grid that is traced to the start needs no steps between saved times. Leave 'steps' "
            "out, or give 'targets' as 'previous'.",
        )


def _shape_fault(problem: Problem) -> Fault | None:
    settings, names, least = problem.settings, problem.domain.names, even_shape(problem, MIN_COUNT)
    if (shape := fixed_shape(problem)) is None:
        return None
    if settings.nodes is not None and settings.points is not None:
        return Fault("/solver/points", "'nodes' already fixes the grid. Leave 'points' out.")
    if len(shape) != len(names):
        return Fault("/solver/nodes", f"Give one count for each of {', '.join(names)}.")
    for column, (count, fewest) in enumerate(zip(shape, least, strict=True)):
        if MIN_COUNT <= count <= MAX_COUNT or count == fewest:
            continue
        # A grid that is too large as a whole is told its size.
        if count > MAX_COUNT and math.prod(shape) > size.MAX_NODES:
            break
        counts = f"from {MIN_COUNT} to {MAX_COUNT:,} nodes along {names[column]}"
        if settings.nodes is not None:
            return Fault(f"/solver/nodes/{column}", f"Give {counts}.")
        more = f"at least {math.prod(least):,}" if count < MIN_COUNT else "fewer"
        return Fault("/solver/points", f"A grid takes {counts}, not {count}. Give {more} points.")
    return None


def _size_fault(problem: Problem, points: Tensor) -> Fault | None:
    settings = problem.settings
    steps = settings.steps or len(problem.saved_times) - 1  # the fewest that a solve stores
    if (shape := fixed_shape(problem)) is not None:
        name = "points" if settings.nodes is None else "nodes"
        pointer, start, mend = f"/solver/{name}", "This is a grid of", f"Give fewer {name}"
    elif not fits(problem, shape := even_shape(problem, MIN_COUNT), steps):
        pointer, start, mend = "/solver/method", "The coarsest grid has", "Give the method 'nsl'"
    elif by_finite_volumes(Transport(problem)):  # graded cells follow what even nodes cannot
        return None
    else:
        few = size.varying_columns(problem) <= FEW_COLUMNS
        goal = max(settings.tolerance, USELESS * few)
        shape, pointer = _shape_for(problem, points[:SAMPLE], goal), "/solver/method"
        start = f"To hold 'initial' within {goal:.2g}, a grid needs about"
        mend = "Give the method 'nsl', a higher 'tolerance', or fewer 'nodes' and a larger error"
    if fits(problem, shape, steps):
        return None
    nodes = math.prod(float(min(count, 2**53)) for count in shape)
    each = nodes * problem.dtype.itemsize
    other = ", or store fewer steps and saved times" if nodes <= size.MAX_NODES else ""
    return Fault(
        pointer,
        f"{start} {size.in_words(shape)} = {nodes:.3g} nodes. That is {each / 1e9:.3g} GB of "
        f"memory at each of {steps + 1} times, and a job may have {size.MAX_NODES:,} nodes "
        f"and {size.MAX_STORED_BYTES / 1e9:.2g} GB in all. {mend}{other}.",
    )


def _shape_for(problem: Problem, points: Tensor, goal: float) -> Shape:
    """Return the shape that holds `initial` if the columns' errors are independent, as at best."""
    deviation = float(problem.initial(0.0, points).std())
    if not deviation > 0:
        return even_shape(problem, MIN_COUNT)
    allowed = max(goal * deviation, 1e-100)
    weight = len(problem.initial.columns) / (allowed * allowed * len(points))
    norms = torch.full_like(points[:, :1], weight)
    return size.needed_shape(problem, problem.initial, 0.0, points, norms)
