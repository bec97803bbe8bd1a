"""Without noise, a chain of polynomials leads each point back to where it was at time 0.

That straightens a cloud that has become far too thin and bent for a head.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solver.densities.characteristics import traced
from solver.densities.density import Density, Stage, stage_inputs
from solver.densities.envelope import margin_for
from solver.densities.particles import Particles
from solver.fitting.training import Fit, Limit
from solver.methods.densities.cloud import Draw, at_rest
from solver.methods.densities.controller import Halving
from solver.methods.densities.estimator import DensityEstimator, Truth
from solver.methods.densities.fitting import Fitting
from solver.methods.densities.report import DensityReport, heavy_tails
from solver.methods.densities.start import DensityStart
from solver.methods.densities.targets import Known, Source
from solver.methods.history import Effort, History, State
from solver.methods.loop import Method, Propagator
from solver.networks.polynomials import Polynomial, highest_degree, up_to
from solver.tensors import Field, Random, chunked

# A stage has at most so many terms, of at most this degree, and so many particles for each.
TERMS, MOST_DEGREE, ROWS_PER_TERM = 500, 14, 16
# Each is fitted to this share of the tolerance, and spans at least this share of the time.
GOAL, SHORTEST = 0.08, 1 / 64
# So many particles choose the strides, which double up to this number.
PROBES, MOST_STRIDES = 256, 4096


class Characteristics(NamedTuple):
    """A stretch of time, and the strides that trace it closely enough."""

    start: float
    stop: float
    strides: int


def suits_stages(start: DensityStart) -> bool:
    """Tell whether there is no noise, and a polynomial can follow the flow for a short time."""
    problem = start.problem
    if not start.paths.dynamics.noiseless or problem.conditions:
        return False
    error = _Stages(start).trial(start.initial.log, 0.0, SHORTEST * problem.end)
    return error < 2 * GOAL * problem.settings.tolerance


def by_stages(start: DensityStart) -> Method[Any, Draw, Density]:
    """Assemble that solve."""
    problem, budget, parts = start.problem, start.budget, _Stages(start)

    def trial(past: History[Density], stop: float) -> float:
        return parts.trial(partial(past.network.log, time=past.time), past.time, stop)

    controller = Halving(problem, budget, start.stops, trial, GOAL, SHORTEST)
    estimator = DensityEstimator(problem, budget, parts.truth, "traced", lambda _: 0, start.unseen)
    report = DensityReport(problem, budget, start.stored, "stages", heavy_tails(start.unseen))
    return Method(parts, parts, parts, controller, estimator, report)


class _Stages(Propagator[Source | Characteristics, Density]):
    def __init__(self, start: DensityStart) -> None:
        self._start, self._dynamics, self._draw = start, start.paths.dynamics, start.first_draw
        self._accuracy = 0.1 * GOAL * start.problem.settings.tolerance
        self._next: Characteristics | None = None

    def catch_up(self, past: History[Any]) -> None:
        for index, (earlier, later) in enumerate(pairwise(past), start=1):
            stretch = (earlier.state.time, later.state.time, later.state.network.stage.strides)
            self._draw = self._advanced(Characteristics(*stretch), self._start.seeded(index, 0))

    def target(self, past: History[Density], time: float) -> Source | Characteristics:
        if not past:
            return Known(lambda _, points: self._start.initial.log(points))
        self._next = self._resolved(partial(past.network.log, time=past.time), past.time, time)
        return self._next

    def at(self, past: History[Any], time: float) -> Draw:
        if self._next is not None:
            self._draw = self._advanced(self._next, self._start.seeded(len(past), 0))
        return self._draw

    def fit(
        self,
        target: Source | Characteristics,
        draw: Draw,
        past: History[Density],
        effort: Effort,
        tried: State[Density] | None,
    ) -> State[Density]:
        if not isinstance(target, Characteristics):
            return Fitting(self._start.problem, self._start.dtype).fit(
                target, draw, past, effort, tried
            )
        move, error = self._move(target, draw, partial(past.network.log, time=past.time))
        # Only the ends of a chain need a bound: the root's keeps far feet from having any mass.
        earlier = replace(past.network, envelope=None) if past.network.stage else past.network
        density = draw.enveloped(
            replace(draw.gaussians[0], stage=Stage(move, earlier, target.strides))
        )
        s, frame, z = density.whitened(draw.points, target.stop)
        logs = density.log(draw.points, target.stop, enveloped=False)
        margin = margin_for(logs - frame.level - density.log_envelope(draw.points, s, z), 1.0)
        density = replace(density, margin=margin)
        limit: Limit | None = "stall" if error > effort.goal else None
        return State(
            target.stop, density, Fit(density, error, 1, len(draw.points), torch.float64, limit)
        )

    def trial(self, earlier: Field, start: float, stop: float) -> float:
        """Return the error that a stage would add to an earlier log density."""
        stretch, rng = self._resolved(earlier, start, stop), self._start.seeded(0, 6)
        before = self._draw.after
        # As few particles of each group as a fit needs.
        each = max(ROWS_PER_TERM * TERMS // before.groups, 1)
        few = before.by_group[:, :each].flatten(0, 1)
        after = self._traced(Particles(before.paths, few, before.groups), stretch)
        draw = at_rest(after, after, (start, stop), self._draw.log_mass, rng)
        return self._move(stretch, draw, earlier)[1]

    def truth(
        self, state: State[Density], past: History[Density], draw: Draw, points: Tensor
    ) -> Truth:
        """Trace points back to the initial formula, in finer strides than the fits took."""
        gains, density = torch.zeros_like(points[:, 0]), state.network
        while stage := density.stage:
            points, losses = traced(
                self._dynamics, points, density.stop, density.start, 2 * stage.strides
            )
            gains, density = gains - losses, stage.earlier
        return Truth((self._start.initial.log(points) + gains)[:, None].expand(-1, 2))

    def _resolved(self, earlier: Field, start: float, stop: float) -> Characteristics:
        """Double the strides until going there in twice as many and coming back changes nothing."""
        particles, dynamics, strides = self._draw.after, self._dynamics, 2
        points = particles.points[:: max(len(particles) // PROBES, 1)]
        while strides < MOST_STRIDES:
            ends, gains = traced(dynamics, points, start, stop, 2 * strides)
            feet, losses = traced(dynamics, ends, stop, start, strides)
            error = _mean_size(earlier(feet) - earlier(points) - losses - gains)
            if error < self._accuracy or self._start.budget.late:
                break
            strides = math.ceil(strides * min(max((error / self._accuracy) ** 0.25, 1.3), 3))
        return Characteristics(start, stop, strides)

    def _advanced(self, stretch: Characteristics, rng: Random) -> Draw:
        after, held_out = (
            self._traced(p, stretch) for p in (self._draw.after, self._draw.held_out)
        )
        return at_rest(after, held_out, stretch[:2], self._draw.log_mass, rng)

    def _traced(self, particles: Particles, stretch: Characteristics) -> Particles:
        points = chunked(lambda part: traced(self._dynamics, part, *stretch)[0], particles.points)
        return Particles(particles.paths, points, particles.groups)

    def _move(
        self, stretch: Characteristics, draw: Draw, earlier: Field
    ) -> tuple[Polynomial, float]:
        """Fit the way back to the feet, and the gain. Returns its error at other particles too."""
        d, points = self._dynamics.dimension, draw.points[: ROWS_PER_TERM * TERMS]

        def way_back(part: Tensor) -> Tensor:
            feet, losses = traced(
                self._dynamics, part, stretch.stop, stretch.start, stretch.strides
            )
            return torch.cat([feet[:, :d] - part[:, :d], -losses[:, None]], dim=1)

        def log(part: Tensor, moves: Tensor) -> Tensor:
            return (
                earlier(torch.cat([part[:, :d] + moves[:, :d], part[:, d:]], dim=1)) + moves[:, d]
            )

        (s, _, z), moves = (
            draw.gaussians[0].whitened(points, stretch.stop),
            chunked(way_back, points, 4096),
        )
        inputs, held = stage_inputs(z, s), len(points) // 8
        most = min(TERMS, len(points) // (ROWS_PER_TERM // 2))
        terms = up_to(
            max(highest_degree(inputs.shape[1], most, MOST_DEGREE), 1), range(inputs.shape[1])
        )
        move = Polynomial.fitted(terms, inputs[held:], moves[held:].nan_to_num(0, 0, 0))
        misfits = log(points[:held], move(inputs[:held])) - log(points[:held], moves[:held])
        return move, _mean_size(misfits)


def _mean_size(misfits: Tensor) -> float:
    return float(misfits.abs().nan_to_num(1.0).clamp_max(1).mean())
