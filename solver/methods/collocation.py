"""The loop's sampler: weighted points that follow the structure of u as the flow moves it."""

from functools import partial
from typing import Self

from solver.accuracy.norm import ErrorScale, near_zero, steepness
from solver.methods.history import History
from solver.problem import Formula
from solver.problem.formulas import graph
from solver.sampling.landmarks import narrow_features
from solver.sampling.sampler import Sample, Sampler
from solver.tensors import Field, Random, weighted_std
from solver.transport.step import Transport

SURVEY_POINTS = 32768
# A network is judged on at least so many points, and on more where the data vary in time.
FEWEST_POINTS, DRIVEN_POINTS = 2048, 16384
# With `zero-set` sampling of a solution that is no level set: the band, in standard deviations.
PLAIN_BAND = 0.1


class Collocation:
    """Draws the points of one step after another. Each step has random numbers of its own."""

    def __init__(self, transport: Transport, scale: ErrorScale, rng: Random) -> None:
        self.transport, self.problem, self.box = transport, transport.problem, transport.box
        self.rng, self.adaptive, self._scale = rng, Sampler(self.box), scale
        level_set, initial = self.problem.level_set, self.problem.initial
        self.sampling = self.problem.settings.sampling or ("zero-set" if level_set else "gradient")
        self.moves_ahead = True
        """Whether `at` moves the particles to the step's end. If not, the fit calls `follow`."""
        self.follows = True
        """Whether they move at all. A method with points of its own has no use for that."""
        self._step, self._time = (0.0, 0.0), 0.0
        self._mark(Formula(graph.apply("lt", initial.node, graph.ZERO)) if level_set else initial)

    def survey(self) -> None:
        """Find the structure of the initial condition."""
        initial, scale = self.transport.initial, self._scale
        if self.sampling == "zero-set":
            sample = self.adaptive.draw(SURVEY_POINTS, None, self.rng)
            values = initial(sample.points)
            band = scale.norm(sample, values).band
            scale.band = band or PLAIN_BAND * weighted_std(values, sample.weights) or None
        # Gaussians can follow a jump only where it is a point.
        if len(self.box.low) == 1 and self.transport.starts_with_jump:
            self.adaptive.mark_jumps(initial, self.rng)
        self.refocus(initial)

    def catch_up(self, past: History) -> None:
        """Move the particles through the steps of an earlier attempt."""
        for entry in past:
            self.follow(entry.state.time)

    def at(self, past: History, time: float) -> Self:
        """Get ready for the step from the latest time to this one."""
        if past:
            self.rng = Random(self.problem.settings.seed, len(past) + 1, device=self.rng.device)
        self._step = (past.time, time)
        self.follow(time if self.moves_ahead else past.time)
        return self

    def follow(self, stop: float) -> None:
        """Move the particles with the flow, up to a time."""
        if stop > (start := self._time) and self.follows:
            carry = partial(self.transport.carried, start=start, stop=stop, rng=self.rng)
            self.adaptive.move(carry)
            self._time = stop
            if (source := self.problem.source) is not None:
                self._mark(source)

    def importance(self, field: Field) -> Field:
        """Return a function that is large where a solution like this field needs points."""
        band = self._scale.band
        if self.sampling == "gradient" or band is None:
            return steepness(field, self.box)
        return lambda points: near_zero(field(points), band).sqrt()

    def refocus(self, field: Field) -> None:
        """Put the particles on the structure of a solution like this field."""
        peaked = None if self.problem.level_set else field
        self.adaptive.refocus(self.importance(field), self.rng, peaked)

    def points(self, count: int, field: Field) -> Sample:
        """Draw points to fit a solution like this field."""
        if self.sampling == "uniform":
            return self.uniform(count)
        return self.adaptive.draw(count, self.importance(field), self.rng)

    def uniform(self, count: int) -> Sample:
        """Draw evenly spread points."""
        return self.adaptive.uniform(count, self.rng)

    def affordable(self, wanted: int, values: int) -> int:
        """Return how many points judge this step's network, if they may take so many `values`."""
        source, (start, stop) = self.problem.source, self._step
        # Data that vary in time can put features anywhere, which only more points would find.
        driven = any(c.value.constant is None for c in self.transport.walls.conditions)
        if stop and (driven or (source is not None and source.constant is None)):
            wanted = max(wanted, DRIVEN_POINTS)
        cost = self.transport.cost(start, stop)
        least = min(FEWEST_POINTS, max(8 * values // cost, FEWEST_POINTS // 4))
        return max(min(wanted, values // cost), least)

    def _mark(self, formula: Formula) -> None:
        if (features := narrow_features(formula, self._time, self.box, self.rng)) is not None:
            self.adaptive.mark(features, self.rng)
