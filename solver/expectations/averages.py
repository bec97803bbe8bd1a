"""Means over many paths, as sums over levels of the time step.

Many paths take a few long steps, and fewer correct them with the difference that shorter steps make
to the same path (Giles, "Multilevel Monte Carlo path simulation").
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from solver import work
from solver.cores import mapped
from solver.expectations.walk import Walk
from solver.problem.box import Box
from solver.sampling.normals import SOBOL_COORDINATES, Moves, reflected, sobol_normals, split_of
from solver.tensors import Random
from solver.transport.random_paths import Time

# Paths followed at once: their numbers at one time fit in the processor's cache, and those of all
# steps in some tens of megabytes. Autograd keeps about thirty times as much.
NUMBERS_AT_ONCE, NUMBERS_IN_ALL, NUMBERS_WITH_SLOPES = 1 << 18, 1 << 23, 1 << 21
FEWEST_AT_ONCE, MOST_AT_ONCE = 64, 1 << 15
# The most paths of one start that share a set of Sobol points.
SOBOL_PATHS = 4096
# The work of following paths back for their gradients, over that of following them forth.
BACKWARD_WORK = 1.3


class Starts(NamedTuple):
    """Where and when paths begin. Equal times lie together."""

    times: Tensor  # (N,)
    points: Tensor  # (N, columns)

    def at(self, rows: Tensor | slice) -> "Starts":
        """Keep some rows, which are in order."""
        return Starts(self.times[rows], self.points[rows])

    def joined(self, other: "Starts") -> "Starts":
        """Append other starts."""
        return Starts(torch.cat([self.times, other.times]), torch.cat([self.points, other.points]))


@dataclass(frozen=True)
class Level:
    """Paths of so many steps. It takes this share of the first level's paths."""

    steps: int
    share: float = 1.0
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Means:
    """Two independent means at each of N starts. Their difference shows their noise."""

    values: Tensor  # (2, N)
    last: Tensor  # (2, N), the part of them that the last level gave
    slopes: Tensor | None  # (2, N, columns), per half-width of the region of interest
    paths: int  # of each, on the first level

    @property
    def noise(self) -> float:
        """The RMS noise of the mean of both."""
        return float((self.values[0] - self.values[1]).square().mean().sqrt()) / 2

    def merged(self, other: "Means") -> "Means":
        """Average with other means at the same starts. If they have no slopes, these stay."""
        share = other.paths / (self.paths + other.paths)
        slopes = self.slopes
        if slopes is not None and other.slopes is not None:
            slopes = slopes.lerp(other.slopes, share)
        values, last = self.values.lerp(other.values, share), self.last.lerp(other.last, share)
        return Means(values, last, slopes, self.paths + other.paths)

    def joined(self, other: "Means") -> "Means":
        """Append means of as many paths at other starts."""
        slopes = None
        if self.slopes is not None and other.slopes is not None:
            slopes = torch.cat([self.slopes, other.slopes], dim=1)
        values, last = (
            torch.cat([self.values, other.values], 1),
            torch.cat([self.last, other.last], 1),
        )
        return Means(values, last, slopes, self.paths)


def product(pair: Tensor) -> tuple[float, float]:
    """Return the mean square of what two noisy rows (2, N) share, and its standard error."""
    mean, gap = pair.mean(dim=0), (pair[0] - pair[1]) / 2
    square = float((pair[0] * pair[1]).mean())
    spread = (4 * gap**4 / 3 + 4 * (mean**2 - gap**2) * gap**2).mean().clamp_min((gap**4).mean())
    return square, math.sqrt(float(spread) / len(mean))


def whole_paths(paths: float) -> int:
    """Round a number of paths to one that Sobol points can take."""
    if paths >= SOBOL_PATHS:
        return SOBOL_PATHS * round(paths / SOBOL_PATHS)
    return 1 << round(math.log2(max(paths, 1)))


@dataclass(frozen=True, eq=False)
class Averager:
    """Averages a walk's payoffs. The first Sobol coordinate moves paths in `direction` (m,)."""

    walk: Walk
    box: Box
    dtype: torch.dtype
    levels: tuple[Level, ...] = (Level(1),)
    direction: Tensor | None = None
    next_share: float = 1.0
    """That of a level with twice the steps of the last."""
    mirrored: bool = False
    """Whether paths come in antithetic pairs, which cancels what is odd in their noise."""

    @property
    def steps(self) -> int:
        """Those of the finest level."""
        return self.levels[-1].steps

    def finer(self, weight: float = 1.0) -> "Averager":
        """Add a level. With a weight of 2, it extrapolates a bias of first order."""
        level = Level(2 * self.steps, weight * self.next_share, weight)
        return replace(self, levels=(*self.levels, level), next_share=self.next_share / 2)

    def means(self, starts: Starts, paths: int, seed: int, slopes: bool = False) -> Means:
        """Average `whole_paths`, twice. Other points get the same normals from the same seed."""
        rng, total = Random(seed), torch.zeros(())
        fewest = min(1 + self.mirrored, paths)
        counts = [max(whole_paths(level.share * paths), fewest) for level in self.levels]
        # A level with no more paths than the next saves nothing, unless that one is extrapolated.
        plain = (i for i, level in enumerate(self.levels) if level.weight == 1)
        first = max(i for i in plain if counts[i] >= counts[0])
        for index, level in enumerate(self.levels[first:], first):
            found = self.level(starts, level.steps, index > first, counts[index], rng, slopes)
            last = level.weight * found[:, :, 1]
            total = total + torch.cat([last[:, :, None], level.weight * found[:, :, 2:]], dim=2)
        return Means(total[:, :, 0], last, total[:, :, 1:] if slopes else None, paths)

    def level(
        self, starts: Starts, steps: int, coupled: bool, paths: int, rng: Random, slopes: bool
    ) -> Tensor:
        """Return means (2, N, 2 + columns) of the payoff, the level's term, and that term's slopes.

        The term of a `coupled` level is the payoff less that of the same path in half the steps.
        """
        width = self.at_once(steps, slopes)
        block = min(paths, SOBOL_PATHS, width)
        both = starts.joined(starts)
        count, repeats, size = len(both.times), paths // block, width // block
        # Made beforehand: small results left between large temporaries would fragment the heap.
        sums = both.points.new_zeros(count, 2 + slopes * len(self.box.low))

        def add(task: tuple[slice, list[int]]) -> None:
            rows, seeds = task
            some = both.at(rows)
            for seed in seeds:
                sums[rows] += self._averaged(
                    some, block, seed, steps, coupled=coupled, slopes=slopes
                )

        groups = (slice(first, first + size) for first in range(0, count, size))
        tasks = [(rows, [rng.seed() for _ in range(repeats)]) for rows in groups]
        _ = mapped(add, tasks) if sums.is_cpu else [*map(add, tasks)]
        return sums.view(2, count // 2, -1) / repeats

    def least_work(self, count: int) -> float:
        """Return about the work of `means` with one path at so many starts, from a short trial."""
        started, steps = work.meter().total, min(self.steps, 4)
        short = replace(self.walk, end=self.walk.end * steps / self.steps, knots=())
        width = min(2 * count, self.at_once(self.steps))
        points = self.box.domain.sample(width, 0, self.box.low.device)
        moves = self.moves(width, 1, steps, 0)
        short.payoffs(*self.copies(Starts(points.new_zeros(width), points), 1), moves)
        # The finest level and the two of half its steps.
        return (work.meter().total - started) * (2 * count / width) * (2 * self.steps / steps)

    def at_once(self, steps: int, slopes: bool = False) -> int:
        """Return how many paths to follow at a time: a power of two."""
        numbers, split = max(len(self.box.low), self.walk.step.dynamics.wiener), split_of(steps)
        in_all = (
            NUMBERS_WITH_SLOPES // steps if slopes else NUMBERS_IN_ALL // (steps // split + split)
        )
        width = min(NUMBERS_AT_ONCE // numbers, in_all // numbers, MOST_AT_ONCE)
        return 1 << (max(width, FEWEST_AT_ONCE).bit_length() - 1)

    def moves(self, count: int, paths: int, steps: int, seed: int) -> Moves:
        """Draw the noise of so many paths from each of `count` starts."""
        pairs, split = self.mirrored and paths > 1, split_of(steps)

        def normals(size: int, seed: int, even: int) -> Tensor:
            drawn = sobol_normals(count, paths >> pairs, size, seed, even)
            drawn = drawn.to(self.box.low.device, self.dtype).view(size, count, -1)
            return (torch.cat([drawn, -drawn], dim=2) if pairs else drawn).view(size, -1)

        first = normals(steps // split * self.walk.step.dynamics.wiener, seed, SOBOL_COORDINATES)
        first = first if self.direction is None else reflected(first, self.direction)
        return Moves(first, steps // split, split, lambda i, size: normals(size, seed + 1 + i, 0))

    def copies(self, starts: Starts, paths: int) -> tuple[Time, Tensor]:
        """Return the time and the point (N * paths, columns) of each path."""
        times, points = starts
        rows = points.T.to(self.dtype)[:, :, None].expand(-1, -1, paths).flatten(1).contiguous()
        same = bool((times == times[0]).all())
        return float(times[0]) if same else times.to(self.dtype).repeat_interleave(paths), rows.T

    def _averaged(
        self, starts: Starts, paths: int, seed: int, steps: int, *, coupled: bool, slopes: bool
    ) -> Tensor:
        count, started = len(starts.times), work.meter().total
        moves = self.moves(count, paths, steps, seed)
        with torch.set_grad_enabled(slopes):
            points = starts.points.clone().requires_grad_(slopes)
            payoffs = partial(self.walk.payoffs, *self.copies(Starts(starts.times, points), paths))
            term = fine = payoffs(moves)
            if coupled:
                term = fine - payoffs(moves.halved())
            means = torch.stack([fine, term]).double().view(2, count, paths).mean(dim=2)
            if not slopes:
                return means.T
            rates = torch.zeros_like(points)
            if means.requires_grad:
                (rates,) = torch.autograd.grad(means[1].sum(), points, materialize_grads=True)
        work.meter().total += BACKWARD_WORK * (work.meter().total - started)
        return torch.cat([means.detach().T, rates * self.box.half], dim=1)
