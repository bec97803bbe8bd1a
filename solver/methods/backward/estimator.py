"""A network's error against paths of shorter steps, at points that no fit has seen.

Each point has two independent means. The mean product of their two differences from the network is
its mean square error, with no share of their noise.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from solver import work
from solver.budget import Allowance
from solver.expectations.averages import Starts, product, whole_paths
from solver.methods.backward.expectation import Expectation
from solver.methods.backward.region import Draw
from solver.methods.history import Snapshot
from solver.networks.network import Network, Span
from solver.problem import Problem
from solver.tensors import Field, with_gradient

Pairs = Callable[[Starts, int, int], Tensor]
"""Gives two independent tables (2, N, k) at starts, from so many paths and a seed."""

FEWEST_POINTS, MOST_POINTS, SUMMARY_POINTS = 128, 4096, 4096
# Paths are added until their noise would hide an error of this share of the tolerance, or this
# share of the error's square. Gradients and unsaved times may be so many times coarser.
RESOLVED, RESOLVED_SHARE, COARSER = 0.35, 0.2, 8.0
# Points are then added while the whole takes no more than this work, or the verdict is in doubt.
CHEAP_WORK = 1.0
STANDARD_ERRORS = 2.0
# Half of the points are chosen among so many, where two independent networks disagree.
CANDIDATES = 1 << 14
# From so many axes on, the error is also measured at so many points of the region's diagonal.
MANY_AXES, DIAGONAL_POINTS = 8, 32
SOURCES = ("from_time_steps", "from_linearising", "from_noise")
# Without pathwise gradients, differences are taken over this distance, in half-widths.
DIFFERENCE = 0.04


class _Importance:
    """Draws points that show a large error even if it is confined to a small part of the region.

    Another network, fitted to other paths, is unlikely to have the same error there.
    """

    def __init__(self, target: Expectation, network: Network, draw: Draw) -> None:
        self._target, self._network, self._draw, self.rng = target, network, draw, draw.rng
        self._candidates = draw.starts(CANDIDATES)
        self._squares = self._disagreement(self._candidates.points)

    def starts(self, count: int) -> Starts:
        chosen = self._candidates.at(self.rng.choice(self._squares, count // 2))
        return self._draw.starts(count // 2).joined(chosen)

    def values(self, starts: Starts, paths: int, seed: int) -> Tensor:
        """Return `_values`, weighted to give the region's mean squares, and the bare errors."""
        table = _values(self._target, lambda at: self._network(at.points), starts, paths, seed)
        density = (1 + self._disagreement(starts.points) / self._squares.mean()) / 2
        return torch.cat([table * density.rsqrt()[:, None], table[:, :, :1]], dim=2)

    def _disagreement(self, points: Tensor) -> Tensor:
        network, guide, time = self._network, self._target.averager.walk.guide, self._draw.first
        if network.later:
            other = network.later[0].at(time)(points)
        else:
            assert guide is not None
            other = guide.values(time, points)
        return (network(points) - other).square().nan_to_num(0.0, 0.0) + 1e-300


def snapshot_of(
    target: Expectation, network: Network, draw: Draw, allowance: Allowance
) -> Snapshot:
    """Measure the network of a saved time."""
    tolerance, started = target.problem.settings.tolerance, allowance.begin()
    summary, size = _summarised(target.problem, network, draw)
    points = _Importance(target, network, draw)
    table = _resolved(points.values, 1, size, tolerance, points, allowance.part(0.75))
    errors, truth, last, unweighted = table.unbind(dim=2)
    square, noise = product(errors)
    doubt = max(float(errors.prod(dim=0).std()) / math.sqrt(errors.shape[1]), noise)
    # The network knows the size of u at more points than the paths do, unless it is far off.
    size = size if square < 0.01 * size**2 else math.sqrt(max(product(truth)[0], 0.0))

    def whole(square: float) -> float:
        return math.hypot(math.sqrt(max(square, 0)) / (1 - target.left), target.linearisation)

    # An error that is lost in the noise is given as that noise.
    rms, gaps = whole(max(square, noise)), (unweighted[0] - unweighted[1]).abs() / 2
    sure = unweighted.mean(dim=0).abs() - 3 * gaps.clamp_min(gaps.square().mean().sqrt())
    ends = [whole(square + way * STANDARD_ERRORS * doubt) for way in (-1, 1)]
    spare = max(CHEAP_WORK / 2, (allowance.budget.spent - started) / 3)
    summary["estimated_error"] = {
        "rms": rms,
        "max": max(float(sure.max()), rms),
        "relative": _over(rms, size),
        "range": [_over(ends[0], size), _over(max(ends[1], rms), size)],
        "gradient": _gradient_error(target, network, draw, capped(allowance, spare)),
        "method": "independent paths",
        "from_time_steps": 0.0 if target.averager.walk.exact else _root(last),
        "from_linearising": target.linearisation,
        "from_noise": math.sqrt(noise),
        "narrow_features": None,
    }
    if draw.box.dimension >= MANY_AXES and draw.first == 0:
        diagonal = _diagonal_error(target, network, draw, capped(allowance, CHEAP_WORK / 2))
        summary["diagonal"] = {"relative": _over(diagonal, size)}
    return summary


def _diagonal_error(
    target: Expectation, network: Network, draw: Draw, allowance: Allowance
) -> float:
    """Return the RMS error that surely shows where all axes are equally far along their ranges.

    Users often ask there, but in many dimensions no typical point is near.
    """
    box, (times, points) = draw.box, draw.starts(DIAGONAL_POINTS)
    shares = torch.linspace(-1, 1, DIAGONAL_POINTS + 2).to(points)[1:-1, None]
    points[:, : box.dimension] = (box.centre + shares * box.half)[:, : box.dimension]
    starts = Starts(times, points).at(box.domain.contains(points))
    if not len(starts.times):
        return 0.0
    paths = 4
    while True:
        started = work.meter().total
        # Paths that run away from here must not fail the solve.
        means = target.averager.means(starts, paths, draw.rng.seed()).values
        errors = (network(starts.points) - means).nan_to_num(0.0, 0.0, 0.0)
        square, noise = product(errors)
        if noise <= RESOLVED_SHARE * square or allowance.left() < 8 * (
            work.meter().total - started
        ):
            return _root(errors)
        paths *= 8


def span_error(target: Expectation, span: Span, draw: Draw, allowance: Allowance) -> float:
    """Return the relative error of the network of all times."""

    def served(starts: Starts) -> Tensor:
        return span.network.forward(starts.points, times=starts.times)[:, 0]

    size = float(served(draw.starts(SUMMARY_POINTS)).square().mean().sqrt())
    tolerance = COARSER * target.problem.settings.tolerance
    table = _resolved(partial(_values, target, served), 1, size, tolerance, draw, allowance)
    return _over(math.hypot(math.sqrt(max(product(table[:, :, 0]))), target.linearisation), size)


def terminal_snapshot(problem: Problem, draw: Draw) -> Snapshot:
    """Describe u at the end, where it is given."""
    assert problem.terminal is not None
    summary, _ = _summarised(problem, partial(problem.terminal, problem.end), draw)
    errors = dict.fromkeys(["rms", "max", "relative", "gradient", *SOURCES], 0.0)
    others = {"range": [0.0, 0.0], "method": "terminal", "narrow_features": None}
    return summary | {"estimated_error": errors | others}


def _summarised(problem: Problem, field: Field, draw: Draw) -> tuple[Snapshot, float]:
    """Describe a field on the region of interest. Also returns its RMS."""
    points = draw.starts(SUMMARY_POINTS).points
    values, exact = field(points), None
    if problem.exact is not None:
        truth = problem.exact(draw.first, points)
        errors = (values - truth).nan_to_num(0.0, 0.0, 0.0)
        rms, size = (float(x.square().nanmean().sqrt()) for x in (errors, truth))
        exact = {"rms": rms, "max": float(errors.abs().max()), "relative": _over(rms, size)}
    mass = draw.box.domain.volume * float(values.mean())
    return {
        "time": draw.first,
        "estimated_error": None,
        "exact_error": exact,
        "mass": mass if math.isfinite(mass) else None,
        "min": float(values.min()),
        "max": float(values.max()),
        "standard_deviation": float(values.std()),
    }, float(values.square().mean().sqrt())


def capped(allowance: Allowance, most: float) -> Allowance:
    """Return what is left of an allowance, up to so much work."""
    budget = allowance.budget
    part = Allowance(budget, min(most, allowance.left()) / max(budget.left(), 1e-9), progress=False)
    part.begin()
    return part


def _over(error: float, size: float) -> float:
    return error / size if size else float(error > 0)


def _root(pair: Tensor) -> float:
    """Return the RMS that two noisy rows surely share."""
    square, noise = product(pair)
    return math.sqrt(max(square - STANDARD_ERRORS * noise, 0.0))


def _values(
    target: Expectation, served: Callable[[Starts], Tensor], starts: Starts, paths: int, seed: int
) -> Tensor:
    """Return the errors, the means, and the part of those that shorter steps gave."""
    means = target.means(starts, paths, seed, slopes=False, fine=True)
    return torch.stack([served(starts) - means.values, means.values, means.last], dim=2)


def _gradient_error(
    target: Expectation, network: Network, draw: Draw, allowance: Allowance
) -> float:
    """Return the gradient's RMS error over its RMS, with each column in widths of its range."""
    box = draw.box

    def pairs(starts: Starts, paths: int, seed: int) -> Tensor:
        if target.pathwise:
            slopes = target.means(starts, paths, seed, slopes=True, fine=True).slopes
            if slopes is not None:
                return with_gradient(network, starts.points)[1] * box.half - slopes
        # The same paths from two starts. The direction is the same for every set of paths.
        way = (1e6 * box.to_unit(starts.points)).sin().sign() * DIFFERENCE / math.sqrt(len(box.low))
        ends = [starts.points + sign * way * box.half for sign in (1, -1)]
        within = [box.domain.contains(end) for end in ends]
        ends = [end.where(ok[:, None], starts.points) for end, ok in zip(ends, within, strict=True)]
        ahead, behind = (
            network(end) - target.means(Starts(starts.times, end), paths, seed, False, True).values
            for end in ends
        )
        length = DIFFERENCE * (within[0].double() + within[1]).clamp_min(1)
        return ((ahead - behind) / length)[:, :, None].expand(-1, -1, len(box.low))

    slopes = with_gradient(network, draw.starts(4 * FEWEST_POINTS).points)[1] * box.half
    size, tolerance = float(slopes.square().mean().sqrt()), target.problem.settings.tolerance
    errors = _resolved(pairs, len(box.low), size, COARSER * tolerance, draw, allowance)
    errors = errors.flatten(1) if target.pathwise else errors[:, :, 0]
    return _over(math.sqrt(max(product(errors))), size)


def _resolved(
    pairs: Pairs,
    errors: int,
    size: float,
    tolerance: float,
    draw: Draw | _Importance,
    allowance: Allowance,
) -> Tensor:
    """Add paths and then points, until the first columns of a table show their mean square.

    A column after those `errors` holds the means themselves.
    """
    starts, paths, started = draw.starts(FEWEST_POINTS), 4, work.meter().total
    table = pairs(starts, paths, draw.rng.seed())
    each = (work.meter().total - started) / paths
    while True:
        square, noise = product(table[:, :, :errors].flatten(1))
        wanted = max((RESOLVED * tolerance * size) ** 2, RESOLVED_SHARE * square)
        # If u rests on a rare event that no path has met yet, there seems to be no noise.
        unmet = size and table.shape[2] > errors and not table[:, :, errors].any()
        if (noise <= wanted and not unmet) or not allowance.covers(each * paths / 2):
            break
        extra = (7 if unmet else min(max(1.2 * noise / (wanted or noise) - 1, 0.5), 7)) * paths
        extra, before = whole_paths(min(extra, allowance.left() / 1.5 / each)), work.meter().total
        table = table.lerp(pairs(starts, extra, draw.rng.seed()), extra / (paths + extra))
        paths, each = paths + extra, (work.meter().total - before) / extra
        allowance.budget.watch()
    paths = whole_paths(paths)
    while (count := table.shape[1]) < MOST_POINTS:
        squares, cost = table[:, :, 0].prod(dim=0), each * paths * count / FEWEST_POINTS
        margin = abs(float(squares.mean()) - (tolerance * size) ** 2)
        undecided = errors == 1 and margin < STANDARD_ERRORS * float(squares.std()) / count**0.5
        cheap = work.meter().total - started + cost <= CHEAP_WORK
        if not (cheap or (undecided and cost < 4 * CHEAP_WORK)) or not allowance.covers(cost):
            break
        before = work.meter().total
        table = torch.cat([table, pairs(draw.starts(count), paths, draw.rng.seed())], dim=1)
        each = (work.meter().total - before) / (paths * count / FEWEST_POINTS)
    return table
