"""What the parts of one solve share."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from solver.accuracy.line import LineEstimator
from solver.accuracy.norm import ErrorNorm, near_zero, steepness
from solver.accuracy.paths import TimeLevel
from solver.budget import Budget
from solver.fitting.gram import too_large_for_gram
from solver.fitting.training import Rules
from solver.networks.network import Network
from solver.problem import Formula, Problem
from solver.problem.formulas import graph
from solver.sampling.landmarks import narrow_features
from solver.sampling.sampler import Sample, Sampler
from solver.solution.files import loaded
from solver.steps import Progress, Step
from solver.tensors import FLOAT32_TOLERANCE, Field, Random, weighted_std
from solver.transport.bounds import solution_bounds
from solver.transport.step import Transport

SURVEY_POINTS = 8192
FEWEST_POINTS, DRIVEN_POINTS = 2048, 16384
# With `zero-set` sampling of a solution that is no level set: the band, in standard deviations.
PLAIN_BAND = 0.1
# An error in a target that is below this share of the tolerance does not count.
NEGLIGIBLE = 0.02
# What a value gains along a characteristic is known to this many times a stride's tolerance.
TRACING_NOISE = 20


class Run:
    """A solve in progress: its problem's operators, its sampler, its clock and its past."""

    def __init__(
        self,
        problem: Problem,
        device: str,
        resume: Sequence[Step],
        on_progress: Callable[[Progress], None] | None,
        transport: Transport | None = None,
    ) -> None:
        self.problem, self.settings = problem, problem.settings
        self.budget = Budget(self.settings.max_seconds, resume[-1].seconds if resume else 0.0)
        self.transport = transport or Transport(problem, device)
        self.box = self.transport.box
        self.rng = Random(self.settings.seed, device=device)
        precision = self.settings.precision
        self.rules = Rules(
            natural_gradient=self.settings.optimizer != "adam" and not too_large_for_gram(problem),
            widen=self.settings.network.layers is None,
            points=self.settings.points,
            dtype=precision and getattr(torch, precision),
        )
        fine = self.settings.tolerance < FLOAT32_TOLERANCE
        self.dtype: torch.dtype = self.rules.dtype or (torch.float64 if fine else torch.float32)
        self.sampling = self.settings.sampling or ("zero-set" if problem.level_set else "gradient")
        self.sampler, self._sampler_time = Sampler(self.box), 0.0
        self._mark_features()
        self.bounds = solution_bounds(self.transport, self.sampler.features, self.rng)
        self.line = LineEstimator(self.transport) if len(self.box.low) == 1 else None
        self.deviation = 0.0
        """The largest standard deviation of u at the saved times, as far as it is known."""
        self.band: float | None = None
        self.steps: list[Step] = []
        self.networks: list[Network] = []
        self._on_progress, self._heading = on_progress, (0.0, 0.0, 0.0, math.inf)
        self._resume = resume
        self._survey()

    def replay(self) -> None:
        """Take over the steps of an earlier attempt."""
        for step in self._resume:
            self.move_on(step.time)
            self.record(step, loaded(step.network, self.box)[0][1])

    @property
    def time(self) -> float:
        """The time of the latest network."""
        return self.steps[-1].time if self.steps else 0.0

    def target(self, stop: float) -> Field:
        """Return what the network at `stop` is fitted to."""
        if self.transport.diffusion is None and self.settings.targets != "previous":
            return self.traced(stop)
        previous = self.networks[-1].in_precision(self.dtype)
        return self.transport.step(previous, self.time, stop)

    def traced(self, stop: float) -> Field:
        """Return the true solution of a problem without diffusion."""
        return self.transport.step(self.transport.initial, 0.0, stop)

    def record(self, step: Step, network: Network) -> None:
        """Note a finished step."""
        self.steps.append(step)
        self.networks.append(network)
        if step.snapshot is not None:
            self.deviation = max(self.deviation, step.snapshot["standard_deviation"])
        if not self.problem.level_set:
            self.transport.negligible = NEGLIGIBLE * self.settings.tolerance * self.deviation

    def history(self) -> list[TimeLevel]:
        """Return every network so far."""
        return [
            TimeLevel(
                step.time,
                network.in_precision(self.dtype),
                step.snapshot["estimated_error"]["rms"] if step.snapshot else None,
                step.metrics.get("step_error"),
                step.metrics.get("mass_factor", 1.0),
                step.metrics["residual"],
            )
            for step, network in zip(self.steps, self.networks, strict=True)
        ]

    def fresh_points(self, wanted: int, t: float, values: int) -> int:
        """Return how many points judge a network at time t, if they may take so many `values`."""
        problem = self.problem
        # Data that vary in time can put features anywhere, which only more points would find.
        driven = any(c.value.constant is None for c in self.transport.walls.conditions)
        if t and (driven or (problem.source is not None and problem.source.constant is None)):
            wanted = max(wanted, DRIVEN_POINTS)
        cost = self.transport.cost(self.time, t)
        return max(
            min(wanted, values // cost),
            min(FEWEST_POINTS, max(8 * values // cost, FEWEST_POINTS // 4)),
        )

    def move_on(self, stop: float) -> None:
        """Start a step: give it random numbers of its own, and move the sampler to its end."""
        self.rng = Random(self.settings.seed, len(self.steps) + 1, device=self.rng.device)
        self.follow(stop)

    def follow(self, stop: float) -> None:
        """Move the sampler with the flow, up to a time."""
        if stop > (start := self._sampler_time):
            self.sampler.move(partial(self.transport.carried, start=start, stop=stop, rng=self.rng))
            self._sampler_time = stop
            if (source := self.problem.source) is not None:
                self._mark(source, stop)

    def yardstick(self, sample: Sample, values: Tensor) -> ErrorNorm:
        """Measure the true values on a sample."""
        yardstick = ErrorNorm.of(
            sample, values, self.deviation, self.problem.level_set, self.rounding(values)
        )
        self.band = yardstick.band or self.band
        return yardstick

    def rounding(self, values: Tensor) -> float:
        """Return the deviation that values may have from the error of tracing alone."""
        if not self.transport.reacts or not self.steps or self.deviation:
            return 0.0
        change = (values - self.networks[0].offset).abs().max()
        return TRACING_NOISE * self.transport.flow.tolerance * float(change)

    def importance(self, field: Field) -> Field:
        """Return a function that is large where a solution like this field needs points."""
        band = self.band
        if self.sampling == "gradient" or band is None:
            return steepness(field, self.box)
        return lambda points: near_zero(field(points), band).sqrt()

    def refocus(self, field: Field) -> None:
        """Point the sampler at the structure of a solution like this field."""
        self.sampler.refocus(
            self.importance(field), self.rng, None if self.problem.level_set else field
        )

    def collocation_points(self, count: int, field: Field) -> Sample:
        """Draw points to fit a solution like this field."""
        if self.sampling == "uniform":
            return self.sampler.uniform(count, self.rng)
        return self.sampler.draw(count, self.importance(field), self.rng)

    def deadline(self, share: float, plan: bool = True) -> float:
        """When some work must end, if it may take this share of the time that is left.

        With `plan`, that work also counts as this share of the progress that is left.
        """
        snapshots = sum(t > self.time or not self.steps for t in self.problem.saved_times)
        deadline = self.budget.deadline(share, snapshots)
        done = self._heading[1]
        seconds = share * self.budget.left(snapshots)
        if plan:
            self._heading = (done, done + min(share, 1) * (1 - done), self.budget.spent, seconds)
        return deadline

    def watch(self) -> None:
        """Report progress. Within a step it is a guess, as nobody knows when a fit will end."""
        if self._on_progress is None:
            return
        done, next_done, since, seconds = self._heading
        spent = self.budget.spent
        fraction = done + (next_done - done) * min((spent - since) / max(seconds, 1e-9), 1) ** 0.5
        fraction = min(fraction, 0.99)
        eta = spent * (1 - fraction) / fraction if fraction > 0.02 else None
        left = max(self.budget.seconds - spent, 0.0)
        self._on_progress(Progress(fraction, self.time, eta and min(eta, left)))

    def _mark(self, formula: Formula, t: float) -> None:
        if (features := narrow_features(formula, t, self.box, self.rng)) is not None:
            self.sampler.mark(features, self.rng)

    def _mark_features(self) -> None:
        initial = self.problem.initial
        if self.problem.level_set:
            initial = Formula(graph.apply("lt", initial.node, graph.ZERO))
        self._mark(initial, 0.0)

    def _survey(self) -> None:
        """Find the initial condition's structure, and how much u will vary if that is cheap."""
        initial = self.transport.initial
        if self.sampling == "zero-set":
            sample = self.sampler.draw(4 * SURVEY_POINTS, None, self.rng)
            values = initial(sample.points)
            self.yardstick(sample, values)
            self.band = self.band or PLAIN_BAND * weighted_std(values, sample.weights) or None
        # Gaussians can follow a jump only where it is a point.
        if len(self.box.low) == 1 and self.transport.starts_with_jump:
            self.sampler.mark_jumps(initial, self.rng)
        self.refocus(initial)
