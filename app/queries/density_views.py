"""A density's slices and marginals, over ranges that are chosen to hold its mass."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import torch

from app.documents import refusal
from app.queries.results import Results
from app.queries.sample import WORK_PER_POINT, draws_of
from solver.errors import Fault
from solver.problem import Domain, Problem
from solver.solution.densities.draws import Draws, Range
from solver.solution.densities.gaussian_marginals import gaussian_frames, gaussian_marginal
from solver.solution.densities.marginals import marginals
from solver.solution.densities.solution import DensitySolution, is_density
from solver.solution.densities.zoom import zoomed
from solver.solution.peaks import climbed
from solver.solution.slices import Slice, moving_columns, sliced_through
from solver.tensors import Random

# The draws behind a marginal, for each of its points: a rough one for a moving slider is quick.
DRAWS_PER_POINT = {1: 2048, 2: 16}
FEWEST_DRAWS, MOST_DRAWS = 2**15, 2**20
CORNER_RESOLUTION, CORNER_DRAWS = {1: 257, 2: 129}, 2**19
# Draws that take more operations than this are fewer in proportion, or a picture takes minutes.
USUAL_COST = 4000


@dataclass(frozen=True)
class View:
    """A query of `field` that has been checked."""

    quantity: str
    resolution: dict[str, int]
    at: dict[str, float]
    ranges: dict[str, Range]
    marginal: bool | None = None


def marginal_faults(problem: Problem, view: View) -> Iterator[Fault]:
    if view.marginal and (obstacle := _obstacle(problem, view)):
        yield Fault("/query/marginal", f"{obstacle} Remove this to get a slice.")


def _obstacle(problem: Problem, view: View) -> str | None:
    """Why a view cannot be a marginal."""
    domain = problem.domain
    if not is_density(problem):
        return "Only the form 'fokker-planck' has marginals here. 'integrate' gives them in bins."
    if view.quantity == "log":
        return "A marginal comes from draws, which cannot give its logarithm in the tails."
    if len(view.resolution) > 2 or not view.resolution.keys() <= set(domain.names):
        return "A marginal has one or two columns. Of a vector, name an entry."
    if fixed := [name for name in domain.names[: domain.dimension] if name in view.at]:
        return f"A marginal integrates over the other axes, but `at` fixes {fixed[0]}."
    return None


def density_slices(
    results: Results, view: View, times: Sequence[float | None], max_points: int
) -> list[Slice]:
    """One for each time, all over the same ranges. A slice passes through the last one's peak."""
    domain = results.problem.domain
    view = replace(view, at=_with_middles(domain, view))
    work = max_points * WORK_PER_POINT // len(times)
    # The draws of many times would fill the memory, so each is made again when it is needed.
    last = _draws(results, view, times[-1], work)
    ranges = _ranges(last, view)
    for time in times[:-1] if view.resolution.keys() - view.ranges.keys() else ():
        for name, (low, high) in _ranges(_draws(results, view, time, work), view).items():
            ranges[name] = min(low, ranges[name][0]), max(high, ranges[name][1])

    others = set(domain.names[: domain.dimension]) - view.resolution.keys()
    if view.marginal is False or not others or _obstacle(results.problem, view):
        at = _peak(last, view) | view.at
        if others and len(times) == 1:
            free = [name for name in ranges if name not in view.ranges and _open(domain, name)]
            ranges = zoomed(last.solution, ranges, free, view.at, at)
        solutions = (results.at(time, view.quantity) for time in times)
        return [sliced_through(each, view.resolution, view.at, ranges, at) for each in solutions]
    view = replace(view, ranges=ranges)
    wanted = DRAWS_PER_POINT[len(view.resolution)] * np.prod(list(view.resolution.values()))
    most = min(MOST_DRAWS, max_points // len(times))

    def marginal(draws: Draws) -> Slice:
        count = _count(draws, max(int(wanted), FEWEST_DRAWS), most, work)
        return _marginals(draws, view, [view.resolution], count)[0]

    return [*(marginal(_draws(results, view, t, work)) for t in times[:-1]), marginal(last)]


def corner_slices(results: Results, view: View, time: float | None, max_points: int) -> list[Slice]:
    """The marginal of each of a view's columns, and then of each pair."""
    view = replace(view, at=_with_middles(results.problem.domain, view))
    work = max_points * WORK_PER_POINT
    draws = _draws(results, view, time, work)
    groups = [group for size in (1, 2) for group in combinations(view.resolution, size)]
    resolutions = [dict.fromkeys(group, CORNER_RESOLUTION[len(group)]) for group in groups]
    count = _count(draws, CORNER_DRAWS, max_points, work)
    return _marginals(draws, replace(view, ranges=_ranges(draws, view)), resolutions, count)


def _open(domain: Domain, name: str) -> bool:
    """Whether an axis of a view has an open end, so that any range of it is a choice."""
    box = domain.of_interest
    return all(np.isinf(box.high[c] - box.low[c]) for c in box.columns_named(name))


def _count(draws: Draws, wanted: int, most: int, work: int) -> int:
    return min(wanted * USUAL_COST // max(draws.cost, USUAL_COST), most, work // draws.cost)


def _with_middles(domain: Domain, view: View) -> dict[str, float]:
    """Put each parameter that is neither given nor an axis at the middle of its range."""
    moving = {c for own in moving_columns(domain, view.resolution, view.at).values() for c in own}
    others = [c for c in range(domain.dimension, len(domain.names)) if c not in moving]
    return {domain.names[c]: (domain.low[c] + domain.high[c]) / 2 for c in others} | view.at


def _draws(results: Results, view: View, time: float | None, work: int) -> Draws:
    solution, domain = results.at(time), results.problem.domain
    assert isinstance(solution, DensitySolution)
    given = {name: view.at[name] for name in domain.names[domain.dimension :] if name in view.at}
    draws = draws_of(solution, given, Random(0), "/query/time")
    if draws.cost * len(draws.pilot[0]) > work:
        raise refusal("/query/frames", "This density is costly to draw from. Ask for fewer times.")
    return draws


def _ranges(draws: Draws, view: View) -> dict[str, Range]:
    domain, found = draws.solution.problem.domain, {}
    for name, columns in moving_columns(domain, view.resolution, view.at).items():
        lows, highs = zip(*map(draws.range_of, columns), strict=True)
        found[name] = view.ranges.get(name, (min(lows), max(highs)))
    return found


def _peak(draws: Draws, view: View) -> dict[str, float]:
    """Find where the density is highest, given the columns that a view fixes."""
    solution, (points, log_weights) = draws.solution, draws.pilot
    domain = solution.problem.domain.of_interest
    points = points[log_weights.isfinite()]
    for name, value in view.at.items():
        points[:, domain.names.index(name)] = value

    def height(points: torch.Tensor) -> torch.Tensor:
        return solution.log(points).where(domain.contains(points), -torch.inf)

    directions = torch.diag(2 * points.std(dim=0, correction=0))
    free = [column for column, name in enumerate(domain.names) if name not in view.at]
    top = climbed(height, points[height(points).argmax()], directions[free])
    return dict(zip(domain.names, domain.wrap(top[None])[0].tolist(), strict=True))


def _marginals(
    draws: Draws, view: View, resolutions: Sequence[Mapping[str, int]], count: int
) -> list[Slice]:
    solution, names = draws.solution, draws.solution.problem.domain.names
    grids = [{k: np.linspace(*view.ranges[k], n) for k, n in each.items()} for each in resolutions]
    if frames := gaussian_frames(solution, view.at):
        lines = ({names.index(name): line for name, line in grid.items()} for grid in grids)
        found = [(gaussian_marginal(frames, each), 0.0) for each in lines]
    else:
        groups = [tuple(map(names.index, grid)) for grid in grids]
        ranges = {names.index(name): ends for name, ends in view.ranges.items()}
        counted = marginals(draws, groups, ranges, max(count, len(draws.pilot[0])))
        pairs = zip(counted, resolutions, strict=True)
        found = [(each.on(list(sizes.values())), each.error) for each, sizes in pairs]
    axes = names[: solution.problem.domain.dimension]
    overs = (tuple(name for name in axes if name not in grid) for grid in grids)
    return [
        Slice(solution.time, grid, view.at, values, over=over, error=error)
        for grid, over, (values, error) in zip(grids, overs, found, strict=True)
    ]
