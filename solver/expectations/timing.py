"""What a problem's data do in time, and so where steps must end and how many there must be."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from solver.problem import Formula, Problem
from solver.problem.formulas.formula import ArrayFormula
from solver.transport.random_paths import beside

# The data are read at so many times and points, and steps must follow them to this share.
SCAN_TIMES, SCAN_POINTS, FOLLOWED = 2048, 4, 0.1
# A jump is a change so many times those beside it. With more jumps than this, steps are even.
SUDDEN, MOST_JUMPS = 8.0, 255
# Data are read this share of the whole time away from a jump, which the precision resolves.
ASIDE = {torch.float32: 3e-7, torch.float64: 1e-9}


def knots_of(problem: Problem) -> tuple[float, ...]:
    """Cut the time at each jump of the data, and then into a power of two of pieces.

    A step across a jump has a bias of first order, which two step sizes may share by accident.
    """
    jumps, times = set(), _scan(0.0, problem.end)
    for read in _histories(problem):
        values = read(times)
        changes = torch.nn.functional.pad(values.diff().abs(), (1, 1))
        usual = torch.maximum(changes[:, :-2], changes[:, 2:]) + 1e-9 * values.abs().max()
        sudden = (changes[:, 1:-1] > SUDDEN * usual).any(dim=0).nonzero()[:, 0]
        for index in sudden[: MOST_JUMPS + 1].tolist():
            around = times[index : index + 2]
            for _ in range(2):
                finer = _scan(float(around[0]), float(around[1]))
                around = finer[int(read(finer).diff().abs().sum(dim=0).argmax()) :][:2]
            jumps.add(float(around[0]))
    knots, near = [0.0], 4 * ASIDE[torch.float32] * problem.end
    for jump in sorted(jumps):
        knots += [jump] * (knots[-1] + near < jump < problem.end - near)
    if not 1 < len(knots) <= MOST_JUMPS + 1:
        return ()
    knots.append(problem.end)
    while (len(knots) - 1).bit_count() > 1:
        start, stop = max(pairwise(knots), key=lambda piece: piece[1] - piece[0])
        knots.insert(knots.index(stop), (start + stop) / 2)
    return tuple(knots)


def steps_for_data(problem: Problem, knots: tuple[float, ...]) -> int:
    """Return the fewest steps whose ends show what the data do between the knots."""
    pieces, aside = list(pairwise(knots or (0.0, problem.end))), ASIDE[torch.float64] * problem.end
    count, steps = SCAN_TIMES // len(pieces), 1
    times = torch.cat([_scan(start + aside, stop - aside, count) for start, stop in pieces])
    for read in _histories(problem):
        values = read(times)
        allowed = FOLLOWED * (values - values.mean(dim=1, keepdim=True)).abs().sum()
        allowed, values = allowed + 1e-9 * values.abs().sum(), values.reshape(-1, count + 1)
        while steps < count and _missed(values, steps) > allowed:
            steps *= 2
    return steps * len(pieces)


def _scan(start: float, stop: float, count: int = SCAN_TIMES) -> Tensor:
    return torch.linspace(start, stop, count + 1, dtype=torch.float64)


def _histories(problem: Problem) -> Iterator[Callable[[Tensor], Tensor]]:
    """Yield each formula that uses time, at a few points, as values (k, T) at times (T,)."""
    assert problem.dynamics is not None
    data = [problem.dynamics.drift_formula, problem.dynamics.noise_formula]
    scalars = [problem.decay, problem.source, *(c.value for c in problem.conditions)]
    timed = {f.node: f for f in (*data, *scalars) if f is not None and f.uses_time}
    # Any values do for u and its gradient.
    unknowns = torch.full((1, 1 + problem.domain.dimension), 0.5, dtype=torch.float64)
    for formula in timed.values():
        for point in problem.covered.sample(SCAN_POINTS, 0):
            yield partial(_history, formula, beside(point[None], unknowns))


def _history(formula: Formula | ArrayFormula, point: Tensor, times: Tensor) -> Tensor:
    values = formula(times, point.expand(len(times), -1))
    return values.reshape(len(times), -1).T.nan_to_num(0.0, 0.0, 0.0)


def _missed(values: Tensor, steps: int) -> Tensor:
    count = values.shape[1]
    coarse = values[None, :, :: (count - 1) // steps]
    lines = torch.nn.functional.interpolate(coarse, count, mode="linear", align_corners=True)
    return (lines[0] - values).abs().sum()
