"""Where the steps end, when that is known before they are taken."""

import math

import numpy as np
import torch

from solver.methods.run import Run

STRAIN_POINTS, STRAIN_CELLS = 128, 64
# Wide enough that a jump in the velocity counts as strain.
DIFFERENCE = 0.02


class Strain:
    """How much the flow has deformed the box by each time: the integral of its gradient's size."""

    def __init__(self, run: Run) -> None:
        problem, box = run.problem, run.box
        points = problem.domain.sample(STRAIN_POINTS, 0, box.low.device)
        moves = torch.diag(DIFFERENCE * box.half)
        around = points[:, None] + torch.cat([moves, -moves])
        around = around.clamp(box.low, box.high - 1e-9 * box.half).flatten(0, 1)
        cells = STRAIN_CELLS if problem.velocity.uses_time else 1
        self._times = np.linspace(0, problem.end, cells + 1)
        rates = []
        for t in (self._times[1:] + self._times[:-1]) / 2:
            velocity = run.transport.motion.terms(float(t), around) / box.half[: box.dimension]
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


def even_times(saved_times: tuple[float, ...], steps: int) -> list[float]:
    """Return the ends of so many steps, as equal as the saved times allow."""
    lengths = np.diff(saved_times)
    counts = np.maximum(1, np.floor((steps - len(lengths)) * lengths / lengths.sum())).astype(int)
    while counts.sum() < steps:
        counts[np.argmax(lengths / counts)] += 1
    pieces = zip(saved_times, saved_times[1:], counts, strict=False)
    return [t for a, b, count in pieces for t in np.linspace(a, b, count + 1)[1:].tolist()]


def stops_of(run: Run) -> tuple[float, ...]:
    """Return the times at which a step with diffusion must end: saved ones, and the data's."""
    saved, near = run.problem.saved_times, 1e-7 * run.problem.end
    others = [s for s in run.transport.timing.stops if min(abs(s - t) for t in saved) > near]
    return tuple(sorted({*saved, *others}))


def fixed_times(run: Run, stops: tuple[float, ...], steps: int) -> list[float]:
    """Return the ends of so many steps, which include every stop if there are enough of them."""
    return even_times(stops if steps >= len(stops) - 1 else run.problem.saved_times, steps)
