"""Assembles the solve of a density, in the way that its formulas allow."""

from functools import partial
from typing import Any

from solver.densities.density import Density
from solver.methods.densities import truth
from solver.methods.densities.cloud import Cloud, Draw
from solver.methods.densities.controller import Scheduled
from solver.methods.densities.estimator import DensityEstimator
from solver.methods.densities.fitting import Fitting
from solver.methods.densities.gaussian import by_moments, stays_gaussian
from solver.methods.densities.report import DensityReport, heavy_tails, sharp_edges
from solver.methods.densities.schedule import Schedule
from solver.methods.densities.stages import by_stages, suits_stages
from solver.methods.densities.start import PILOT, DensityStart
from solver.methods.densities.steady import by_relaxation
from solver.methods.densities.targets import Carrying, Source
from solver.methods.loop import Method


def fokker_planck(start: DensityStart) -> Method[Any, Any, Density]:
    """Take the exact way where there is one, and otherwise random paths."""
    if stays_gaussian(start):
        return by_moments(start)
    if start.problem.steady:
        return by_relaxation(start)
    return by_stages(start) if suits_stages(start) else _by_paths(start)


def _by_paths(start: DensityStart) -> Method[Source, Draw, Density]:
    problem, budget, initial, dtype = start.problem, start.budget, start.initial, start.dtype
    schedule = Schedule(
        problem, initial, start.particles(PILOT, start.seeded(0, 3)), budget, start.stops
    )
    strides, smoothing = (
        {span.stop: span.strides for span in schedule.spans}.__getitem__,
        schedule.smoothing,
    )

    true = truth.BackwardTruth(initial, schedule, dtype)

    cautions = heavy_tails(start.unseen) + sharp_edges(smoothing)

    return Method(
        Carrying(initial, strides, smoothing, dtype),
        Fitting(problem, dtype),
        Cloud(start.first_draw, strides, smoothing, start.seeded),
        Scheduled(problem, budget, schedule),
        DensityEstimator(
            problem,
            budget,
            true,
            truth.METHOD,
            partial(true.strides, start.paths.refinement),
            start.unseen,
        ),
        DensityReport(problem, budget, start.stored, "paths", cautions),
    )
