"""Telling the user when a grid, or another form, is likely to solve a problem sooner."""

from typing import Any

import torch

from solver.errors import InvalidInputError
from solver.grids.size import MAX_COUNT, fits, needed_shape, varying_columns
from solver.methods.grid_targets.choice import why_grid
from solver.problem.box import Box
from solver.problem.coupling import is_coupled
from solver.problem.formulas.formula import FormulaList
from solver.problem.model import Problem
from solver.sampling.landmarks import narrow_features
from solver.sampling.sampler import Sampler
from solver.tensors import Random, weighted_std
from solver.validation.densities import density_advice
from solver.validation.parse import parse_problem

# Up to this many columns the grid is the faster on both problems of `benchmarks.crossover`.
CROSSOVER = 3
# Without diffusion, a flow that strains the box by more than this draws filaments that outrun a
# grid, and that a network's stages follow.
MAX_STRAIN = 3.0
POINTS = 2048
USE_A_GRID = (
    f"With up to {CROSSOVER} axes and parameters a grid is usually faster than a network, and one "
    "fits this problem. Try 'grid' as 'solver.method', or run `nsl compare`."
)
GRID_IS_ENOUGH = (
    "This problem has no parameters, and its network will be fitted to a grid. Unless you need a "
    "network, or its ONNX or pt2 file, 'grid' as 'solver.method' is enough, and is quicker."
)


def advice(document: dict[str, Any], problem: Problem) -> list[str]:
    """Return what could be done better about a problem that has passed its checks."""
    return density_advice(problem) + _grid_advice(document, problem)


def _grid_advice(document: dict[str, Any], problem: Problem) -> list[str]:
    if why_grid(problem) is not None:
        return [] if problem.domain.names[problem.domain.dimension :] else [GRID_IS_ENOUGH]
    if is_coupled(problem):
        return []
    columns, settings = varying_columns(problem), problem.settings
    if settings.method == "grid" or columns > CROSSOVER:
        return []
    plain = {"method": "grid", "tolerance": settings.tolerance}
    try:
        gridded = parse_problem(document | {"solver": plain})
    except InvalidInputError:
        return []
    if (problem.diffusion is None and _strain(problem) > MAX_STRAIN) or not _resolved(gridded):
        return []
    return [USE_A_GRID]


def _resolved(problem: Problem) -> bool:
    """Tell whether a grid that fits can hold the initial condition, narrow features and all."""
    box, rng = Box(problem.domain), Random(0)
    sample = Sampler(box, narrow_features(problem.initial, 0.0, box, rng)).draw(POINTS, None, rng)
    deviation = weighted_std(problem.initial(0.0, sample.points), sample.weights)
    allowed = max(problem.settings.tolerance * deviation, 1e-100)
    norms = sample.weights[:, None] * (len(problem.initial.columns) / allowed) ** 2
    shape = needed_shape(problem, problem.initial, 0.0, sample.points, norms)
    return max(shape) < MAX_COUNT and fits(problem, shape, len(problem.saved_times) - 1)


def _strain(problem: Problem) -> float:
    """Return the typical rate at which the flow stretches the box, times the solve's duration."""
    d, half = problem.domain.dimension, Box(problem.domain).half[: problem.domain.dimension]
    points = problem.domain.sample(POINTS, 0)
    times = problem.end * Random(0).uniform(POINTS)
    slopes = FormulaList(a.derivative(axis) for a in problem.velocity for axis in range(d))
    gradient = slopes(times, points).nan_to_num(0.0, 0.0, 0.0).view(-1, d, d) * half / half[:, None]
    stretching = torch.square((gradient + gradient.mT) / 2).sum(dim=(1, 2))
    return problem.end * float(stretching.mean().sqrt())
