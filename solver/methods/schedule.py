"""Where the steps end, when that is known before they are taken."""

import math
from itertools import pairwise

import numpy as np
import torch

from solver.problem import Problem
from solver.transport.step import Transport

STRAIN_POINTS, STRAIN_CELLS = 128, 64
# Wide enough that a jump in the velocity counts as strain.
DIFFERENCE = 0.02


class Strain:
    """How much the flow has deformed the box by each time: the integral of its gradient's size."""

    def __init__(self, transport: Transport) -> None:
        problem = self._problem = transport.problem
        box = transport.box
        points = problem.domain.sample(STRAIN_POINTS, 0, box.low.device)
        moves = torch.diag(DIFFERENCE * box.half)
        around = points[:, None] + torch.cat([moves, -moves])
        around = around.clamp(box.low, box.high - 1e-9 * box.half).flatten(0, 1)
        cells = STRAIN_CELLS if problem.velocity.uses_time else 1
        self._times = np.linspace(0, problem.end, cells + 1)
        rates = []
        for t in (self._times[1:] + self._times[:-1]) / 2:
            velocity = transport.motion.terms(float(t), around) / box.half[: box.dimension]
            ahead, behind = velocity.view(STRAIN_POINTS, 2, -1).unbind(dim=1)
            squares = ((ahead - behind) / (2 * DIFFERENCE)).square().sum(dim=1)
            rates.append(math.sqrt(float(squares.mean()) / max(box.dimension, 2)))
        # A flow that stands still for a while must still pass that time.
        padded = np.array(rates) + 0.1 * np.mean(rates) + 1e-12 / problem.end
        self._totals = np.concatenate([[0], np.cumsum(padded) * problem.end / cells])

    def between(self, start: float, stop: float) -> float:
        """Return the strain from one time to another."""
        first, last = np.interp([start, stop], self._times, self._totals)
        return float(last - first)

    def cuts(self, start: float, stop: float, strain: float) -> list[float]:
        """Return the ends of equal pieces of an interval, each with at most this strain."""
        first, last = np.interp([start, stop], self._times, self._totals)
        levels = np.linspace(first, last, max(1, math.ceil((last - first) / strain - 1e-6)) + 1)
        return [*np.interp(levels[1:-1], self._totals, self._times).tolist(), stop]

    def steps(self, strain: float) -> list[float]:
        """Return the ends of the steps that the user asked for, or of steps of this strain."""
        saved, steps = self._problem.saved_times, self._problem.settings.steps
        if steps is not None:
            return even_times(saved, steps)
        return [t for a, b in pairwise(saved) for t in self.cuts(a, b, strain)]


def even_times(saved_times: tuple[float, ...], steps: int) -> list[float]:
    """Return the ends of so many steps, as equal as the saved times allow."""
    lengths = np.diff(saved_times)
    counts = np.maximum(1, np.floor((steps - len(lengths)) * lengths / lengths.sum())).astype(int)
    while counts.sum() < steps:
        counts[np.argmax(lengths / counts)] += 1
    pieces = zip(saved_times, saved_times[1:], counts, strict=False)
    return [t for a, b, count in pieces for t in np.linspace(a, b, count + 1)[1:].tolist()]


def stops_of(transport: Transport) -> tuple[float, ...]:
    """Return the times at which a step with diffusion must end: saved ones, and the data's."""
    saved, near = transport.problem.saved_times, 1e-7 * transport.problem.end
    others = [s for s in transport.timing.stops if min(abs(s - t) for t in saved) > near]
    return tuple(sorted({*saved, *others}))


def fixed_times(problem: Problem, stops: tuple[float, ...], steps: int) -> list[float]:
    """Return the ends of so many steps, which include every stop if there are enough of them."""
    return even_times(stops if steps >= len(stops) - 1 else problem.saved_times, steps)
