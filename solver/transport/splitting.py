"""The semi-Lagrangian step of coupled fields, with their reactions split around it.

Half a step of the reactions, each field's own linear step, and half a step of the reactions again
are of second order together: Strang, SIAM Journal on Numerical Analysis 5 (1968).
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from solver import work
from solver.errors import BreakdownError
from solver.problem import Problem
from solver.tensors import TINY, Field, Random, chunked, rows_of
from solver.transport.reactions import Reactions
from solver.transport.step import Transport

# The reactions are tried on so many points, over this share of the run. So many of their explicit
# steps cost as much as a network's value.
TRIAL_POINTS, TRIAL_SHARE, FREE_STEPS = 256, 1 / 16, 4
# Reactions are stiff if a mode decays by more than e to this power in that share.
STIFF = 4.0


@dataclass(frozen=True)
class Together:
    """All fields at one time. As a function, it takes points that end in a field's number."""

    every: Callable[[Tensor], Tensor]
    """Gives them all (N, F) at points (N, columns)."""

    @staticmethod
    def of(fields: Sequence[Field]) -> "Together":
        """Join one function of each field."""
        return Together(lambda points: torch.stack([field(points) for field in fields], dim=1))

    def one(self, field: int) -> Field:
        """Return the function of one field."""
        return lambda points: self.every(points)[:, field]

    def __call__(self, points: Tensor) -> Tensor:
        """Return a value (N,) at each of some `numbered` points."""
        return self.every(points[:, :-1]).gather(1, points[:, -1:].long())[:, 0]


def numbered(points: Tensor, field: int) -> Tensor:
    """Add a field's number to points (N, columns)."""
    return torch.nn.functional.pad(points, (0, 1), value=field)


class Splitting:
    """Steps all fields, each by the `transports` of its equation without the reactions."""

    def __init__(
        self,
        problem: Problem,
        transports: Sequence[Transport],
        bounds: Sequence[tuple[float, float]],
        watch: Callable[[], None] = lambda: None,
    ) -> None:
        self.problem, self.transports = problem, transports
        self.reactions = Reactions(problem, bounds, watch)

    def step(self, fields: Together, start: float, stop: float) -> Together:
        """Return the fields at time `stop`, given them at `start`."""
        middle, wrap = (start + stop) / 2, self.problem.domain.wrap

        def reacted(field: int, feet: Tensor) -> Tensor:
            return self.reactions(wrap(feet), fields.every(feet), start, middle)[:, field]

        moved = Together.of(
            [
                transport.step(partial(chunked, partial(reacted, field)), start, stop)
                for field, transport in enumerate(self.transports)
            ]
        )
        return Together(lambda at: self.reactions(wrap(at), moved.every(at), middle, stop))

    def cost(self, start: float, stop: float) -> int:
        """Return the work of one new value of all fields, counted in such values before."""
        return self._stiffness * sum(transport.cost(start, stop) for transport in self.transports)

    @cached_property
    def order(self) -> int:
        """The order in the step. Splitting is only of the first where the reactions are stiff."""
        (points, values), length = self._trial, TRIAL_SHARE * self.problem.end
        states = [values]
        with suppress(BreakdownError):
            states.append(self.reactions(points, values, 0.0, length))
        slopes = torch.cat([self.reactions.jacobian(length / 2, points, u) for u in states])
        stiff = torch.linalg.eigvals(slopes).real.min() * length < -STIFF
        return 1 if stiff else self.problem.settings.diffusion_order or 2

    @cached_property
    def _trial(self) -> tuple[Tensor, Tensor]:
        """Some points, and the fields' initial values there."""
        points = self.problem.domain.sample(TRIAL_POINTS, 0, self.transports[0].box.low.device)
        return points, Together.of([each.initial for each in self.transports]).every(points)

    @cached_property
    def _stiffness(self) -> int:
        """The root of how much dearer reactions make a value, since two half steps square it."""
        problem, (points, values), counted = self.problem, self._trial, []
        for stop in (0.0, TRIAL_SHARE * problem.end):
            with work.counting(work.Meter()) as meter, suppress(BreakdownError):
                self.reactions(points, values, 0.0, stop)
            counted.append(meter.total)
        return math.isqrt(max(round(counted[1] / counted[0] / FREE_STEPS), 1))


class Numbered:
    """The step for `numbered` points, on which an estimate sees one linear problem."""

    def __init__(self, splitting: Splitting, sizes: Sequence[float]) -> None:
        """`sizes` are in proportion to the fields' errors."""
        self._splitting, self.problem, self._sizes = splitting, splitting.problem, sizes
        self.order = splitting.order
        self._initial = Together.of([transport.initial for transport in splitting.transports])

    def initial(self, points: Tensor) -> Tensor:
        """Return the initial conditions."""
        return self._initial(points)

    def cost(self, start: float, stop: float) -> int:
        """Return the work of one new value."""
        return self._splitting.cost(start, stop)

    def step(self, field: Field, start: float, stop: float, negligible: float = 0.0) -> Field:
        """Return the solution at time `stop`, given that it is `field` at `start`."""
        assert isinstance(field, Together)
        return self._splitting.step(field, start, stop)

    def random_foot(
        self, points: Tensor, t: float, dt: float, field: Field, rng: Random
    ) -> tuple[Tensor, Tensor]:
        """Take one step back along a random path, on which the reactions pass an error on.

        The path goes on in one field, chosen by how much that field's error counts.
        """
        assert isinstance(field, Together)
        own, feet = points[:, -1].long(), points[:, :-1].clone()
        weights = torch.ones_like(points[:, 0])
        for index, transport in enumerate(self._splitting.transports):
            if len(rows := rows_of(own == index)):
                part = field.one(index)
                feet[rows], weights[rows] = transport.random_foot(feet[rows], t, dt, part, rng)
        reactions, places = self._splitting.reactions, self.problem.domain.wrap(feet)
        halfway = reactions(places, field.every(feet), t - dt, t - dt / 2)
        growth = torch.linalg.matrix_exp(dt * reactions.jacobian(t - dt / 2, places, halfway))
        gains = growth[torch.arange(len(own), device=own.device), own].nan_to_num(0.0, 0.0, 0.0)
        odds = gains.abs() * gains.new_tensor(self._sizes) + math.sqrt(TINY)
        totals = odds.cumsum(dim=1)
        picks = torch.searchsorted(totals, totals[:, -1:] * rng.uniform(len(own), 1))
        picks = picks.clamp_max(len(self._sizes) - 1)
        weights *= (gains / odds).gather(1, picks)[:, 0] * totals[:, -1]
        return torch.cat([feet, picks.to(feet)], dim=1), weights
