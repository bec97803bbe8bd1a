"""The solution at any time and points."""

from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from solver.errors import Fault, InvalidInputError
from solver.networks.network import Network
from solver.problem import Domain, Problem
from solver.solution.files import loaded
from solver.solution.strong import enforced
from solver.tensors import Field, chunked, rows_of, with_gradient
from solver.transport.step import Transport

Array = NDArray[np.float64]

# Points this close to the domain, in sizes of the box, count as on its boundary. It admits
# boundary points that were rounded to float32.
SLACK = 2e-7
MAX_FAULTS = 20
# The step of the differences that give gradients between saved times, in half-widths of the box.
DIFFERENCE = 2e-6
CHUNK = 32768


def evaluate(
    problem: Problem,
    network: bytes,
    network_time: float,
    time: float,
    points: Array,
    gradient: bool = False,
) -> tuple[Array, Array | None]:
    """Return u (N,) and, if asked, its gradient (N, columns) at points (N, columns).

    At a later time than the network's, the values come from one step out of it.
    """
    at = torch.tensor(points, dtype=torch.float64).reshape(-1, len(problem.domain.names))
    _check(problem.domain, at)
    transport = Transport(problem)
    ((_, solution),) = loaded(network, transport.box)
    field: Field = solution
    if time - network_time > 1e-9 * time:
        field = partial(_bounded, transport.step(solution, network_time, time), solution)
    field = enforced(transport, field, time)
    if not len(at) or not gradient:
        values = chunked(field, at, CHUNK) if len(at) else at[:, 0]
        return values.numpy(), at.numpy() if gradient else None
    if field is solution:
        return field(at).numpy(), with_gradient(field, at)[1].numpy()
    slopes = chunked(partial(_differences, transport, field), at, CHUNK // (2 * at.shape[1]))
    return chunked(field, at, CHUNK).numpy(), slopes.numpy()


def _bounded(field: Field, network: Network, points: Tensor) -> Tensor:
    return field(points).clamp(*network.bounds)


def _differences(transport: Transport, field: Field, points: Tensor) -> Tensor:
    """Central differences (N, columns), which are one-sided at the boundary."""
    count, columns = points.shape
    moves = torch.diag(DIFFERENCE * transport.box.half)
    around = (points[:, None] + torch.cat([moves, -moves])).flatten(0, 1)
    # A neighbour that is further outside than its point is replaced by the point.
    if len(transport.walls):
        depths = transport.walls.depths(around).amax(dim=1)
        own = points.repeat_interleave(2 * columns, dim=0)
        around = torch.where((depths > DIFFERENCE / 2)[:, None], own, around)
    ahead, behind = field(around).view(count, 2, columns).unbind(dim=1)
    places = around.view(count, 2, columns, columns).diagonal(dim1=2, dim2=3)
    return ((ahead - behind) / (places[:, 0] - places[:, 1])).nan_to_num(0.0)


def _check(domain: Domain, points: Tensor) -> None:
    """Refuse points at which the network knows nothing."""
    inside = chunked(partial(domain.contains, slack=SLACK), points, CHUNK)
    rows = rows_of(~inside)[:MAX_FAULTS].tolist()
    if rows:
        raise InvalidInputError(
            Fault(f"/points/{row}", f"Row {row} {_reason(domain, points[row].tolist())}")
            for row in rows
        )


def _reason(domain: Domain, point: list[float]) -> str:
    columns = zip(domain.names, point, domain.low, domain.high, domain.periodic, strict=True)
    for name, value, low, high, periodic in columns:
        margin = SLACK * (high - low)
        if not periodic and not low - margin <= value <= high + margin:
            return f"has {name} = {value:.9g}. Give a value from {low:.9g} to {high:.9g}."
    return "is outside the domain. Give a point at which 'domain.inside' is positive."
