"""The times at which a drift or a noise switches, and between which it has a brief pulse."""

import numpy as np

from solver.grids.volumes.timing import Timing
from solver.problem import Formula, Problem
from solver.problem.formulas import graph

# With more than this, the formulas are taken to change all the time.
MOST_EVENTS = 64
# A pulse is brief if it takes less than this share of all time.
BRIEF = 0.05
# Times this close, as a share of all time, are one. A step reads its formulas a tenth as far
# within its ends, and so on the right side of a switch.
SAME_TIME = 1e-9


def stops(problem: Problem) -> list[float]:
    """Return the saved times and those events, in order. No step may pass over one."""
    dynamics, saved = problem.dynamics, np.array(problem.saved_times)
    assert dynamics is not None
    nodes = graph.ordered([dynamics.drift_formula.node, dynamics.noise_formula.node])
    parts = dict.fromkeys(a for n in nodes if n.columns or n.shape for a in n.arguments)
    clocks = [
        Formula(part)
        for part in parts
        if part.uses_time and not (part.columns or any(n.shape for n in graph.ordered([part])))
    ]
    timing = Timing(problem, clocks)
    low, high, _ = timing.pulses
    brief = high - low < BRIEF * problem.end
    events = np.concatenate([timing.switches(), low[brief], high[brief]])
    apart = abs(events[:, None] - saved).min(axis=1, initial=np.inf) > SAME_TIME * problem.end
    events = events[apart & (events > 0) & (events < problem.end)]
    return sorted({*saved.tolist(), *(events.tolist() if len(events) <= MOST_EVENTS else [])})


def within(start: float, stop: float) -> tuple[float, float]:
    """Move the ends of a step a little towards each other."""
    margin = min(SAME_TIME / 10 * max(start, stop), abs(stop - start) / 1000)
    return (start + margin, stop - margin) if start < stop else (start - margin, stop + margin)
