"""A steady density: particles run until they forget their start, and paths carry it onto itself."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from typing import Any

from torch import Tensor

from solver.budget import Allowance
from solver.densities.density import Density
from solver.densities.reading import log_density
from solver.densities.relaxation import Relaxed, copied, relaxed, scattered
from solver.methods.controller import FixedTimes
from solver.methods.densities import truth
from solver.methods.densities.cloud import Draw, at_rest
from solver.methods.densities.estimator import DensityEstimator, Truth
from solver.methods.densities.fitting import Fitting
from solver.methods.densities.report import DensityReport
from solver.methods.densities.schedule import STRIDES
from solver.methods.densities.start import HELD_OUT, DensityStart
from solver.methods.densities.targets import Carried, Source
from solver.methods.history import History, Plan, State
from solver.methods.loop import Method, Propagator

# The particles may take this share of the budget to forget their start.
SHARE = 0.25
# The paths' misfit may be this many tolerances, in this share of the work that is left.
GOAL, FIT_SHARE = 0.45, 0.7
# The longest paths last this share of the time to forget, and are fitted so many times.
LONGEST, LONG_FITS = 0.5, 3
# The paths of the estimate run for at most so many times the time to forget.
ESTIMATE_TIMES = 3


def by_relaxation(start: DensityStart) -> Method[Sequence[Source], Draw, Density]:
    """Assemble that solve."""
    problem, budget, parts = start.problem, start.budget, _Steady(start)
    estimator = DensityEstimator(problem, budget, parts.truth, truth.METHOD)
    report = DensityReport(problem, budget, start.stored, "paths")
    controller = _Once(problem, budget, [0.0])
    return Method(parts, Fitting(problem, start.dtype), parts, controller, estimator, report)


class _Once(FixedTimes):
    def _first(self) -> Plan:
        return Plan(0.0, self._effort(GOAL, FIT_SHARE), refit=self._effort(0.7 * GOAL, FIT_SHARE))


class _Steady(Propagator[Sequence[Source], Density]):
    def __init__(self, start: DensityStart) -> None:
        self._start, self._rng = start, start.seeded(0, 0)

    @cached_property
    def _relaxed(self) -> Relaxed:
        start, rng = self._start, self._rng
        cloud = scattered(start.paths, *start.grouped(HELD_OUT, rng), rng)
        return relaxed(cloud, Allowance(start.budget, SHARE, least=1.0, progress=False), rng)

    def catch_up(self, past: History[Any]) -> None:
        """There is one step, so nothing is left to catch up with."""

    def at(self, past: History[Any], time: float) -> Draw:
        start, rng = self._start, self._rng
        particles, held_out = (
            copied(self._relaxed, *start.grouped(count, rng), rng)
            for count in (start.count // 2, HELD_OUT)
        )
        return at_rest(particles, held_out, (0.0, 0.0), lambda p: p.new_zeros(len(p)), rng)

    def target(self, past: History[Density], time: float) -> Sequence[Source]:
        """Short paths mend the fine shape, and only long ones how the mass is shared among peaks.

        Long paths are noisy, so short ones come last again, as in a cycle of multigrid.
        """
        stride, longest = self._relaxed.stride, math.ceil(LONGEST * self._relaxed.strides)
        rising = [STRIDES << 2 * k for k in range(16) if STRIDES << 2 * k < longest] or [STRIDES]

        def source(strides: int) -> Carried:
            return Carried(None, 0.0, strides * stride, strides, self._start.dtype, degree=0)

        long = [replace(source(longest), fits=LONG_FITS)] * (longest > STRIDES)
        return [
            source(rising[0]),
            *(replace(source(n), fits=2) for n in rising[1:]),
            *long,
            source(2 * STRIDES),
        ]

    def truth(
        self, state: State[Density], past: History[Density], draw: Draw, points: Tensor
    ) -> Truth:
        """Run paths back until they forget their start. They have the truth, up to the mass."""
        density, (_, stride, strides) = state.network, self._relaxed
        count = math.ceil(ESTIMATE_TIMES * strides / (2 * STRIDES))
        legs = repeat((density, 2 * STRIDES * stride, 0.0, 2 * STRIDES), count)
        ends, gains, _ = truth.followed(legs, draw, points, self._start.dtype, count)
        return truth.averaged(gains + log_density(density, ends, 0.0), scaled=False)
