"""The loop's parts for fields whose reactions are split around the semi-Lagrangian step."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from solver.accuracy.norm import CONSTANT
from solver.accuracy.paths import (
    Estimate,
    TimeLevel,
    control_points,
    path_estimate,
    traced_estimate,
)
from solver.errors import BreakdownError, SolveError
from solver.methods.collocation import Collocation
from solver.methods.estimator import SampledEstimator
from solver.methods.history import History, Plan, State
from solver.methods.loop import Method, Propagator
from solver.methods.report import Report
from solver.methods.semi_lagrangian.affine import is_affine
from solver.methods.semi_lagrangian.diffusion import DiffusionController
from solver.methods.semi_lagrangian.heads import HeadFit
from solver.methods.semi_lagrangian.propagator import Carried
from solver.methods.semi_lagrangian.step_control import SAMPLE, StepControl
from solver.methods.start import Start
from solver.problem import Formula, Problem
from solver.problem.coupling import data_parts, reaction
from solver.sampling.landmarks import narrow_features
from solver.sampling.sampler import Sample
from solver.tensors import Field, weighted_rms, weighted_std
from solver.transport.splitting import Numbered, Splitting, Together, numbered

# Reactions that need many steps may overrun the budget by this share of it, and so many seconds.
OVERRUN, GRACE = 0.05, 2.0


def split_reactions(problem: Problem, starts: Sequence[Start]) -> list[Method[Any]]:
    """Assemble each field's method. They all take the same steps."""
    fields = _Fields(problem, starts)
    affine = [is_affine(start.transport) for start in starts]
    control = _Control(fields, all(affine))
    return [
        Method(
            _Propagator(fields, field),
            HeadFit(start.scale, start.bounds, periodic=not affine[field]),
            start.sampler,
            DiffusionController(start.transport, start.budget, control, field, len(starts)),
            _Estimator(fields, field),
            _Report(start.sampler, start.budget, start.stored),
        )
        for field, start in enumerate(starts)
    ]


class _Fields:
    """What the fields know of each other. Those that come earlier may be one step ahead."""

    def __init__(self, problem: Problem, starts: Sequence[Start]) -> None:
        self.problem, self.starts = problem, starts
        bounds, transports = [s.bounds for s in starts], [s.transport for s in starts]
        self.splitting = Splitting(problem, transports, bounds, self._watch)

    def _watch(self) -> None:
        """End a solve whose reactions have used up the budget. Fewer steps would not save it."""
        budget = self.starts[0].budget
        budget.watch()
        if budget.elapsed > (1 + OVERRUN) * self.problem.settings.max_seconds + GRACE:
            raise SolveError(
                "The time budget ran out, because the reactions need many short steps at each "
                "point. Raise 'solver.max_seconds' or 'solver.tolerance', or lower the fastest "
                "rates: one that is far above all others gives the same equilibrium."
            )

    def at(self, index: int) -> Together:
        """Return all fields at the end of a step."""
        networks = (start.past[index].state.network for start in self.starts)
        return Together.of([network.in_precision(self.problem.dtype) for network in networks])


class _Propagator(Propagator[Carried]):
    def __init__(self, fields: _Fields, field: int) -> None:
        self._fields, self._field, self._start = fields, field, fields.starts[field]
        parts = data_parts(fields.problem, [reaction(fields.problem, field)])
        self._data = [Formula(part) for part in parts if part.columns]

    def target(self, past: History, time: float) -> Carried:
        initial = self._start.transport.initial
        if not past:
            return Carried(time, initial, 0.0, initial)
        self._mark_causes(time)
        later = self._fields.splitting.step(self._fields.at(len(past) - 1), past.time, time)
        return Carried(time, later.one(self._field), past.time, past.network)

    def _mark_causes(self, time: float) -> None:
        """A reaction passes on the narrow features of its data, and of the other fields."""
        draw = self._start.sampler
        found = [narrow_features(part, time, draw.box, draw.rng) for part in self._data]
        found += [s.sampler.adaptive.features for s in self._fields.starts if s is not self._start]
        for features in found:
            if features is not None:
                draw.adaptive.mark(features, draw.rng)


class _Control(StepControl):
    """Chooses each step once, by the field whose error is largest."""

    def __init__(self, fields: _Fields, rigid: bool) -> None:
        starts = self._starts = fields.starts
        super().__init__(starts[0].sampler, starts[0].scale, starts[0].past, rigid)
        for start in starts[1:]:
            self.obey(start.transport, rigid)
        self._fields, self._latest = fields, (Plan(0.0, None), 0)

    def next(self, affordable: float) -> tuple[Plan, int]:
        if len({len(start.past) for start in self._starts}) == 1:
            self._latest = super().next(affordable)
        return self._latest

    def _points(self, length: float) -> Sample:
        now, samples = self._past.time, []
        cost = self._fields.splitting.cost(now, now + length)
        for start in self._starts:
            draw = start.sampler
            importance = draw.importance(start.past.network.in_precision(self._problem.dtype))
            sample = draw.adaptive.draw(SAMPLE, importance, draw.rng)
            samples.append(control_points(cost, sample, importance(sample.points), draw.rng))
        weights = torch.cat([sample.weights for sample in samples])
        return Sample(torch.cat([sample.points for sample in samples]), weights / weights.sum())

    def _error(self, sample: Sample, stop: float) -> float:
        step, now, start = self._fields.splitting.step, self._fields.at(-1), self._past.time
        middle, points, worst = (start + stop) / 2, self._followed(sample, stop), 0.0
        try:
            whole = step(now, start, stop).every(points)
            halves = step(step(now, start, middle), middle, stop).every(points)
        except BreakdownError:  # a shorter step may end before it
            return 1.0
        order = self._fields.splitting.order
        for each, values, gaps in zip(self._starts, halves.T, (whole - halves).T, strict=True):
            size, scale = float(values.abs().max()), weighted_std(values, sample.weights)
            scale = max(each.scale.deviation, scale if scale > CONSTANT * size else size) or 1.0
            worst = max(worst, weighted_rms(gaps, sample.weights) / (1 - 0.5**order) / scale)
        return worst if math.isfinite(worst) else 1.0


class _Estimator(SampledEstimator):
    """Follows random paths on which the reactions pass errors from one field to another."""

    def __init__(self, fields: _Fields, field: int) -> None:
        start = fields.starts[field]
        super().__init__(start.transport, start.scale, start.budget)
        self._fields, self._field = fields, field

    def _estimate(
        self,
        state: State,
        field: Field,
        draw: Collocation,
        past: History,
        sample: Sample,
        care: float,
    ) -> Estimate:
        if not past:
            return traced_estimate(self._transport.initial, field, 0.0, sample)
        fields, starts = self._fields, self._fields.starts
        levels = [replace(level, field=fields.at(n)) for n, level in enumerate(past.levels())]
        # No path needs the other fields at the time that it starts from.
        levels.append(TimeLevel(state.time, Together.of([field] * len(starts))))
        sizes = [start.scale.deviation or start.past.network.scale for start in starts]
        structure: Tensor = draw.importance(field)(sample.points)
        return path_estimate(
            Numbered(fields.splitting, sizes),
            levels,
            replace(sample, points=numbered(sample.points, self._field)),
            structure,
            draw.rng,
            0.0,
            care * self._budget.thoroughness,
        )


class _Report(Report):
    def _settings(self, past: History) -> dict[str, Any]:
        return super()._settings(past) | {"targets": "previous", "reactions": "split"}
