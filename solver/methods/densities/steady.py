"""A steady density: particles run until they forget their start, and paths carry it onto itself."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from solver import work
from solver.budget import Allowance
from solver.densities.density import Density
from solver.densities.envelope import mixture_of
from solver.densities.reading import log_density
from solver.densities.relaxation import Relaxed, copied, relaxed, scattered
from solver.methods.densities import truth
from solver.methods.densities.cloud import Draw, at_rest
from solver.methods.densities.controller import Once
from solver.methods.densities.estimator import DensityEstimator, Truth
from solver.methods.densities.fitting import FEWEST_PATHS, Fitting
from solver.methods.densities.report import DensityReport
from solver.methods.densities.schedule import STRIDES
from solver.methods.densities.start import HELD_OUT, DensityStart
from solver.methods.densities.targets import Carried, Known, Source, Values, scatter
from solver.methods.history import Effort, History, State
from solver.methods.loop import Method, Propagator
from solver.networks.polynomials import Polynomial, highest_degree, up_to
from solver.tensors import TINY, chunked

# The particles may take this share of the budget to forget their start.
SHARE = 0.4
# The first guess is a mixture of so many Gaussians, fitted to this error in this share of the work.
COMPONENTS, ROUGH_GOAL, ROUGH_SHARE = 8, 0.1, 0.1
# A path lasts this share of the time to forget, within these numbers of strides.
PATH_SHARE, FEWEST_STRIDES, MOST_STRIDES = 1 / 24, 12, 60
# Paths are shortened, down to so many strides, until their misfit is below this.
PROBE_STRIDES, LINEAR = 5, 0.2
# The correction leaves alone what fades at less than this rate, in times to forget. It has at most
# so many terms, and this ridge for those that the points cannot tell apart.
DAMPING, MOST_FEATURES, RIDGE = 0.3, 600, 1e-7
# What the mass does with the parameters is taken for a polynomial of at most this size.
MASS_TERMS, MASS_DEGREE = 30, 4
# The paths of the estimate run for at most so many times the time to forget.
ESTIMATE_TIMES = 3


def by_relaxation(start: DensityStart) -> Method[Source, Draw, Density]:
    """Assemble that solve."""
    problem, budget, parts = start.problem, start.budget, _Steady(start)
    estimator = DensityEstimator(problem, budget, parts.truth, truth.METHOD, parts.strides)
    report = DensityReport(problem, budget, start.stored, "paths")
    controller = Once(problem, budget)
    return Method(parts, parts, parts, controller, estimator, report)


class _Steady(Propagator[Source, Density]):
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
        start.paths.check_faces(0.0, self._relaxed.stride, particles.points)
        return at_rest(particles, held_out, (0.0, 0.0), lambda p: p.new_zeros(len(p)), rng)

    def target(self, past: History[Density], time: float) -> Source:
        _, stride, forgetting = self._relaxed
        strides = min(max(round(PATH_SHARE * forgetting), FEWEST_STRIDES), MOST_STRIDES)
        return _FixedPoint(stride, strides, forgetting, self._start.dtype)

    def fit(
        self,
        target: Source,
        draw: Draw,
        past: History[Density],
        effort: Effort,
        tried: State[Density] | None,
    ) -> State[Density]:
        """Start from a mixture that is fitted to the particles: paths mend only small errors."""
        fitting = Fitting(self._start.problem, self._start.dtype)
        if tried is None:
            gaussian, points = draw.gaussians[0], draw.after.points
            mixture = mixture_of(
                gaussian, points.new_zeros(len(points)), points, COMPONENTS, draw.rng
            )
            source = Known(lambda _, at: _mixture_log(replace(gaussian, envelope=mixture), at))
            rough = Effort(ROUGH_GOAL, effort.allowance.part(ROUGH_SHARE))
            tried = fitting.fit(source, draw, past, rough, None)
        return fitting.fit(target, draw, past, effort, tried)

    def strides(self, _: float) -> float:
        """Count those of all the paths from one point, which mostly stop once they forget."""
        return truth.PATHS * self._start.paths.refinement * self._relaxed.strides

    def truth(
        self, state: State[Density], past: History[Density], draw: Draw, points: Tensor
    ) -> Truth:
        """Run paths back until they forget their start. They have the truth, up to the mass."""
        density, (_, stride, strides) = state.network, self._relaxed
        count = math.ceil(ESTIMATE_TIMES * strides / (2 * STRIDES))
        legs = repeat((density, 2 * STRIDES * stride, 0.0, 2 * STRIDES), count)
        ends, gains, _ = truth.followed(legs, draw, points, self._start.dtype, count)
        return truth.averaged(gains + log_density(density, ends, 0.0), scaled=False)


@dataclass(frozen=True)
class _FixedPoint:
    """Values that paths carry from a corrected network.

    Short paths mend the fine shape, but hardly how the mass is shared among peaks. So the
    correction is the sum of the head's features that the paths would carry onto itself: the
    least-squares temporal differences of Bradtke and Barto.
    """

    stride: float
    strides: int
    forgetting: int
    dtype: torch.dtype
    degree: int = 0

    def values(self, density: Density, draw: Draw, count: int) -> Values:
        # While the network is far off, short paths and a damped correction keep each fit linear.
        rough = self._carried(PROBE_STRIDES).values(density, draw, FEWEST_PATHS).error
        wanted = PROBE_STRIDES * (LINEAR / (rough + 1e-9)) ** 2
        strides = min(max(round(wanted), PROBE_STRIDES), self.strides)
        values, origins = self._carried(strides).with_origins(density, draw, count)
        damping = DAMPING * strides / self.forgetting + values.error**2
        now, before = (chunked(partial(_features, density), x) for x in (values.points, origins))
        work.count("gram", 8 * now.numel() * now.shape[1])
        scales = now.norm(dim=0) + TINY
        now, before = now / scales, before / scales
        products = now.T @ now
        matrix = (1 + damping) * products - now.T @ before + RIDGE * torch.eye(len(scales)).to(now)
        s = density.variables(0.0, origins[:, density.chart.domain.dimension :])
        misfits = _centred((values.logs - values.targets).clamp(-1, 1).expm1(), s)
        correction = (before @ torch.linalg.solve(matrix, -now.T @ misfits)).nan_to_num(0, 0, 0)
        correction = _centred(correction, s).clamp(-1, 1)
        targets = values.logs + _centred(values.targets + correction - values.logs, s)
        error = values.error * math.sqrt(max(min(self.strides, 2 * STRIDES) / strides, 1))
        return values._replace(targets=targets, error=math.hypot(error, scatter(correction)))

    def _carried(self, strides: int) -> Carried:
        return Carried(None, 0.0, strides * self.stride, strides, self.dtype)


def _centred(values: Tensor, s: Tensor) -> Tensor:
    """Take out of values (N,) what depends on s (N or 1, v) alone: paths leave the mass open."""
    s, p = s.expand(len(values), -1), s.shape[1] - 1
    terms = up_to(highest_degree(p, MASS_TERMS, MASS_DEGREE), range(1, p + 1))
    return values - Polynomial.fitted(terms, s, values[:, None])(s)[:, 0]


def _mixture_log(density: Density, points: Tensor) -> Tensor:
    s, frame, z = density.whitened(points, 0.0)
    return frame.level + density.log_envelope(points, s, z)


def _features(density: Density, points: Tensor) -> Tensor:
    """Return what multiplies each weight of the head's output: (N, n)."""
    assert density.head is not None
    s, _, z = density.whitened(points, 0.0)
    features, terms = density.head.features(z, s), density.head.output.basis(s)
    return (
        features[:, None] * terms[:, : max(MOST_FEATURES // features.shape[1], 1), None]
    ).flatten(1)
