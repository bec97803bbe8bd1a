"""The solution at any time and points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from solver.errors import Fault, InvalidInputError
from solver.grids.graded import GradedGrid
from solver.grids.grid import Grid
from solver.grids.sweeps import sweepable, swept
from solver.networks.network import Network, Span
from solver.plasma.flow import KineticTransport
from solver.problem import Domain, Problem
from solver.problem.coupling import is_coupled
from solver.solution.attachments import AHEAD, FEATURES, Attachments
from solver.solution.backward import as_queried, terminal_network
from solver.solution.continuation import continuation
from solver.solution.files import loaded
from solver.solution.quantities import quantities, seen_by, series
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
# The same for time, in durations of the solve. It must outweigh the errors of tracing.
TIME_DIFFERENCE = 1e-4
CHUNK, FOLD = 32768, 256


@dataclass(frozen=True, eq=False)
class Solution:
    """u at one time. `field` is the `network` itself unless a step or a boundary term is added."""

    transport: Transport
    network: Network
    network_time: float
    time: float
    field: Field
    quantity: str = "u"
    features: Tensor | None = None
    """Particles on narrow features at the network's time, if they were stored."""
    span: Span | None = None
    """The network of time and place that covers this time, if one was stored."""
    onward: Callable[[Sequence[float]], Sequence[Field]] | None = None
    """Gives u at some later times, where it takes a grid or other fields to get there."""

    @staticmethod
    def of(
        problem: Problem,
        network: bytes,
        network_time: float,
        time: float,
        quantity: str | None = None,
    ) -> "Solution":
        """At a later time than the network's, values come from its `later`, or a step out of it.

        The first of the problem's `quantities` is the default. Each is a function of the columns
        that it is `seen_by`.
        """
        quantity = quantity or quantities(problem)[0]
        problem = as_queried(problem) if problem.form == "backward" else problem
        own = problem if problem.kinetic else seen_by(problem, quantity)
        transport = KineticTransport(own) if problem.kinetic else Transport(own)
        ((_, stored),) = loaded(network, transport.box)
        fitted = stored.fields.get(quantity, stored)
        features = None
        if isinstance(transport, KineticTransport):
            file = Attachments(network, transport.box)
            transport.flow.history = file.evolution(AHEAD).history
            features = file.tensor(FEATURES, "points") if FEATURES in file else None
            if quantity != "u":
                field = series(transport.flow.history, quantity, time)
                narrower = Transport(seen_by(problem, quantity))
                return Solution(narrower, fitted, network_time, time, field, quantity)
        span = next((span for span in fitted.later[::-1] if span.start <= time), None)
        if problem.terminal is not None and time == problem.end:
            fitted, network_time = terminal_network(problem, transport.box), time
        elif span is not None and time > network_time:
            fitted, network_time = span.at(time), time
        if span is None and (is_coupled(problem) or isinstance(fitted, GradedGrid)):
            now, onward = continuation(problem, stored, network_time, time, quantity)
            if isinstance(now, Network):
                fitted, network_time = now, time
            field = enforced(transport, now, time)
            return Solution(transport, fitted, network_time, time, field, quantity, onward=onward)
        fitted, network_time = _advanced(transport, fitted, network_time, time)
        field = enforced(transport, _stepped(transport, fitted, network_time, time), time)
        return Solution(transport, fitted, network_time, time, field, quantity, features, span)

    @property
    def problem(self) -> Problem:
        """The problem that this solves."""
        return self.transport.problem

    def __call__(self, points: Tensor) -> Tensor:
        """Return u (N,) at points (N, columns) that are known to be in the domain."""
        return chunked(self.field, points, CHUNK) if len(points) else points[:, 0]

    def gradients(self, points: Tensor) -> Tensor:
        """Return the gradient (N, columns) at points that are known to be in the domain."""
        if not len(points):
            return points
        if self.field is self.network:
            return with_gradient(self.field, points)[1]
        differences = partial(_differences, self.transport, self.field)
        return chunked(differences, points, CHUNK // (2 * points.shape[1]))

    def rates(self, points: Tensor) -> Tensor:
        """Return du/dt (N,), by forward differences of second order.

        All three values come out of one network: between two, the fits' errors would dominate.
        """
        if self.problem.steady:
            return torch.zeros_like(points[:, 0])
        if (span := self.span) is not None:
            dt = DIFFERENCE * (span.stop - span.start)
            times = (self.time + steps * dt for steps in range(3))
            now, soon, later = (
                enforced(self.transport, span.at(t), t or dt)(points) for t in times
            )
            return (2 * soon - 1.5 * now - 0.5 * later) / dt
        dt = TIME_DIFFERENCE * self.problem.end
        if self.onward is not None:
            # The first of the steps out of a grid also smooths what reading it has roughened.
            ahead = [self.time + steps * dt for steps in (1, 2, 3)]
            first, second, third = (field(points) for field in self.onward(ahead))
            return (4 * second - 2.5 * first - 1.5 * third) / dt
        total = -1.5 * self(points)
        for weight, time in ((2, self.time + dt), (-0.5, self.time + 2 * dt)):
            field = _stepped(self.transport, self.network, self.network_time, time)
            # At the start nothing is enforced, and a jump would swamp the rate.
            field = enforced(self.transport, field, time) if self.time else field
            total += weight * field(points)
        return total / dt

    def where_defined(self, points: Tensor) -> Tensor:
        """Return u (N,) at any points (N, columns), with NaN outside the domain."""
        inside = _inside(self.problem.domain.of_interest, points)
        values = torch.full_like(points[:, 0], torch.nan)
        values[inside] = self(points[inside])
        return values


def evaluate(
    problem: Problem,
    network: bytes,
    network_time: float,
    time: float,
    points: Array,
    gradient: bool = False,
) -> tuple[Array, Array | None]:
    """Return u (N,) and, if asked, its gradient (N, columns) at points (N, columns)."""
    at = torch.tensor(points, dtype=torch.float64).reshape(-1, len(problem.domain.names))
    if strays := outside(problem.domain, at):
        raise InvalidInputError(
            Fault(f"/points/{row}", f"Row {row} {reason}") for row, reason in strays.items()
        )
    solution = Solution.of(problem, network, network_time, time)
    return solution(at).numpy(), solution.gradients(at).numpy() if gradient else None


def outside(domain: Domain, points: Tensor) -> dict[int, str]:
    """Return the first rows at which the network knows nothing, each with the reason."""
    known = domain.of_interest
    if known.inside is None and known.contains(_extremes(points), SLACK).all():
        return {}
    rows = rows_of(~_inside(known, points))[:MAX_FAULTS].tolist()
    return {row: _reason(domain, points[row].tolist()) for row in rows}


def _advanced(
    transport: Transport, network: Network, start: float, stop: float
) -> tuple[Network, float]:
    """Bring a grid to a later time as its solve would. Returns what to go on from, and its time."""
    if stop - start <= 1e-9 * stop:
        return network, start
    if isinstance(network, Grid) and sweepable(transport):
        return swept(transport, network, start, stop), stop
    return network, start


def _stepped(transport: Transport, network: Network, start: float, stop: float) -> Field:
    if stop - start <= 1e-9 * stop:
        return network
    step = transport.step(network, start, stop)
    return lambda points: step(points).clamp(*network.bounds)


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


def _extremes(points: Tensor) -> Tensor:
    """Return a few rows that hold each column's least and greatest value.

    Folded into wide rows, the points are scanned several times faster.
    """
    whole, columns = len(points) // FOLD * FOLD, points.shape[1]
    if not whole:
        return points
    wide = points[:whole].reshape(-1, FOLD * columns)
    ends = torch.stack([wide.amin(dim=0), wide.amax(dim=0)]).view(-1, columns)
    return torch.cat([ends, points[whole:]])


def _inside(domain: Domain, points: Tensor) -> Tensor:
    return chunked(partial(domain.contains, slack=SLACK), points, CHUNK)


def _reason(domain: Domain, point: list[float]) -> str:
    known, narrowed = domain.of_interest, [domain.names[axis] for axis, _, _ in domain.interest]
    columns = zip(known.names, point, known.low, known.high, known.periodic, strict=True)
    for name, value, low, high, periodic in columns:
        margin = SLACK * (high - low)
        if not periodic and not low - margin <= value <= high + margin:
            mend = ", or widen 'domain.interest'" if name in narrowed else ""
            return f"has {name} = {value:.9g}. Give a value from {low:.9g} to {high:.9g}{mend}."
    return "is outside the domain. Give a point at which 'domain.inside' is positive."
