"""The fewest nodes that cannot miss a thin feature of the data.

With diffusion a grid's error is found from coarser grids, which would miss such a feature too.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from solver.grids.grid import STENCIL, Shape
from solver.grids.size import MAX_COUNT, MIN_COUNT, even_shape, needed_shape
from solver.methods.collocation import Collocation
from solver.problem import Formula, Problem
from solver.sampling.landmarks import narrow_features
from solver.tensors import Random
from solver.transport.step import Transport
from solver.transport.survey import longest_travel

# Nodes see a feature when they miss it by less than this share of its size.
SEEN = 0.3
# A ridge needs this many cells across it.
RIDGE_CELLS = 2
# Data that vary in time are searched at this many even times, and as many between their switches.
INSTANTS = 6
POINTS = 4096
# A boundary value that varies by less than this many tolerances of u does not count.
FAINT = 10
# An edge that moves along a side is never resolved in time, so steps shrink only this often.
HALVINGS = 4


def least_shape(transport: Transport, initial: bool, deviation: float) -> Shape:
    """Return the coarsest shape that sees the data, with or without the initial condition."""
    problem, box = transport.problem, transport.box
    rng = Random(problem.settings.seed, 0, 2, device=box.low.device)
    terms = [
        problem.source,
        transport.decay,
        *problem.velocity,
        problem.initial if initial else None,
    ]
    inner = [term for term in terms if term is not None and term.columns]
    outer = [c.value for c in transport.walls.conditions if c.value.columns]
    shapes = [even_shape(problem, MIN_COUNT)]
    if (widths := longest_travel([*inner, *outer], box, problem.end)) is not None:
        counts = (RIDGE_CELLS * 2 * box.half[: len(widths)] / widths).ceil().clamp(1, MAX_COUNT)
        shapes.append((*counts.long().tolist(), *shapes[0][len(widths) :]))
    for barrier in transport.barriers:
        cells = min(math.ceil(STENCIL * 2 * box.half[barrier.axis] / barrier.width), MAX_COUNT)
        shapes.append(tuple(cells if i == barrier.axis else 1 for i in range(len(shapes[0]))))
    for term in inner:
        for t in [0.0] if term is problem.initial else _instants(transport, term):
            points = problem.domain.sample(POINTS, rng.seed(), rng.device)
            shapes += _seeing(problem, term, t, points, narrow_features(term, t, box, rng))
    if outer:
        edge, walls = transport.walls.sample(POINTS, rng), transport.walls
        faint = FAINT * problem.settings.tolerance * deviation
        for term in outer:
            own = [condition is not None and condition.value is term for condition in walls.given]
            points = edge.point[edge.side.new_tensor(own, dtype=torch.bool)[edge.side]]
            times = problem.end * rng.uniform(len(points))
            shapes += _seeing(problem, term, times, points, None, faint)
    return tuple(map(max, zip(*shapes, strict=True)))


def seeing_step(draw: Collocation, step: float, stops: Sequence[float]) -> float:
    """Shorten a step until no pulse of the Dirichlet values fits within it."""
    walls, rng = (
        draw.transport.walls,
        Random(draw.problem.settings.seed, 0, 3, device=draw.rng.device),
    )
    edge = walls.sample(POINTS, rng)
    edge = edge.rows(walls.dirichlet[edge.side])
    if not (count := len(edge.side)):
        return step
    times, ends = draw.problem.end * rng.uniform(count), edge.point.new_tensor(stops)
    later = torch.searchsorted(ends, times).clamp_min(1)
    margin, values = 1e-6 * draw.problem.end, walls.data(times, edge)
    initial = draw.transport.initial(draw.adaptive.draw(POINTS, None, rng).points)
    size = max(float(initial.max() - initial.min()), float(values.std().nan_to_num(0.0)))
    for _ in range(HALVINGS):
        before = torch.maximum(times - step / 2, ends[later - 1] + margin)
        after = torch.minimum(times + step / 2, ends[later] - margin)
        share = ((times - before) / (after - before)).nan_to_num(0.0).clamp(0, 1)
        missed = values - torch.lerp(walls.data(before, edge), walls.data(after, edge), share)
        if not (missed.abs() > SEEN * size).any():
            break
        step /= 2
    return step


def _instants(transport: Transport, term: Formula) -> list[float]:
    if not term.uses_time:
        return [0.0]
    end = transport.problem.end
    stops = np.array([0.0, *transport.timing.stops, end])
    between = (stops[1:] + stops[:-1]) / 2
    even = (np.arange(INSTANTS) + 0.5) * end / INSTANTS
    return [*even.tolist(), *between[:: math.ceil(len(between) / INSTANTS)].tolist()]


def _seeing(
    problem: Problem,
    term: Formula,
    t: float | Tensor,
    points: Tensor,
    features: Tensor | None,
    faint: float = 0.0,
) -> Iterator[Shape]:
    """Yield the shapes that see a term on evenly spread points, and on its narrow features."""
    values = term(t, points).nan_to_num(0.0, 0.0, 0.0)
    if len(points) < 2:
        return
    size = max(float(values.std()), faint, 1e-9 * float(values.abs().max()))
    groups = [(points, size)]
    if features is not None:
        peak = (term(t, features).nan_to_num(0.0, 0.0, 0.0) - values.median()).square().mean()
        groups.append((features, max(float(peak.sqrt()), size)))
    for places, size in groups:
        if size > 1e-100:
            norms = torch.full_like(places[:, :1], (SEEN * size) ** -2 / len(places))
            yield needed_shape(problem, term, t, places, norms)
