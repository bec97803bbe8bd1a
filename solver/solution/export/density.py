"""`DensitySolution.log` on a tape. Time is fixed, so it goes into the constants."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from solver.densities.chart import Chart
from solver.densities.density import FAR, REACH, Density
from solver.densities.head import KNOTS, SHARPNESS, Head, Units
from solver.networks.polynomials import Polynomial
from solver.problem import Domain
from solver.sampling.gaussians import Gaussians
from solver.solution.densities.solution import DensitySolution
from solver.solution.evaluation import SLACK
from solver.solution.export.arrays import halved
from solver.solution.export.formulas import evaluated
from solver.solution.export.tape import LIKE_TORCH, Value, joined

# As in `Chart`.
LEAST_GAP = 1e-150


def density_values(solution: DensitySolution, points: Value) -> Value:
    """Record u (..., 1) at a time that the network holds."""
    domain, reading = solution.problem.domain, solution.reading
    within = _wrapped(domain, points).clamp(np.array(domain.low), np.array(domain.high))
    if reading.initial is None:
        logs = _log(reading.density, within, reading.time)
    else:
        logs = evaluated([reading.initial], 0.0, within)
    known = _contained(domain, points, within).then("And", logs.then("Equal", logs))
    return known.choose(logs, -math.inf).then("Exp")


def _wrapped(domain: Domain, points: Value) -> Value:
    periodic = np.array(domain.periodic)
    if not periodic.any():
        return points
    low = np.where(periodic, domain.low, 0.0)
    size = np.where(periodic, np.subtract(domain.high, domain.low), 1.0)
    wrapped: Value = points - ((points - low) / size).then("Floor") * (size * periodic)
    return wrapped


def _contained(domain: Domain, points: Value, within: Value) -> Value:
    """`Domain.contains`, given the points as they are moved onto the faces."""
    sizes = np.subtract(domain.high, domain.low)
    scales = points.tape.value(np.isfinite(sizes)).choose(sizes, abs(points).then("Max", 1))
    beyond = abs(_wrapped(domain, points) - within) - scales * SLACK
    contained = beyond.then("Max", 0).sum() <= 0
    if domain.inside is None:
        return contained
    return contained.then("And", evaluated([domain.inside], 0.0, within) >= 0)


def _log(density: Density, points: Value, time: float) -> Value:
    """`Density.log`."""
    chart, s = density.chart, _Variables(density, points, time)
    domain, e = chart.domain, len(chart.sources)
    coordinates, stretch = _coordinates(chart, points)
    basis, frame = s.terms(density.frame)
    level = _times(basis, frame[:, -1:])
    offsets = coordinates - _times(basis, frame[:, :e])
    # Each term's own matrix turns the offsets, and the results are weighed by the terms.
    turned = _times(offsets, frame[:, e:-1].reshape(-1, e).T)
    weighed = turned * basis.columns(np.repeat(range(len(frame)), e).tolist())
    z = _times(weighed, torch.eye(e).to(frame).repeat(len(frame), 1))
    if (stage := density.stage) is not None:
        d, others = domain.dimension, range(domain.dimension, len(domain.names))
        inputs = joined([(z / REACH).clamp(-2, 2), *s.parameters])
        move = _times(_basis(stage.move, inputs, e + len(others)), stage.move.coefficients)
        feet = points.columns(range(d)) + move.columns(range(d))
        feet = joined([feet, points.columns(others)]) if others else feet
        values = _log(stage.earlier, feet, density.start) + move.columns([d])
    else:
        values = level - (z * z).sum() / 2
        if density.head is not None:
            values = values + _head(density.head, z.clamp(-FAR, FAR), s)
    if density.others:
        terms = [values, *(_log(other, points, time) for other in density.others)]
        values = _log_sum(joined(terms), len(terms))
    if density.envelope is None:
        return values
    bound = _mixture(density.envelope, joined([s.all, z])) + stretch
    return values.then("Min", level + density.margin + bound)


class _Variables:
    """The s of a density: `all` of it (..., v), and its `parameters` alone if there are any."""

    def __init__(self, density: Density, points: Value, time: float) -> None:
        domain = density.chart.domain
        low, high = np.array([domain.low, domain.high])[:, domain.dimension :]
        self._fixed = density.variables(time, torch.zeros(1, 0, dtype=torch.float64))
        self.zeros = points.columns([0]).clamp(0, 0)
        given = points.columns(range(domain.dimension, len(domain.names)))
        self.parameters = [(given * 2 - low - high) / (high - low)] if len(low) else []
        self.all, self._count = joined([self.zeros + self._fixed, *self.parameters]), 1 + len(low)

    def terms(self, polynomial: Polynomial) -> tuple[Value, Tensor]:
        """Return a polynomial of s as terms (..., T) and their coefficients (T, outputs)."""
        if not self.parameters:
            return self.zeros + 1, polynomial(self._fixed)
        return _basis(polynomial, self.all, self._count), polynomial.coefficients


def _coordinates(chart: Chart, points: Value) -> tuple[Value, Value]:
    """`Chart.coordinates` and `Chart.log_stretch`."""
    domain, lines, stretch = chart.domain, [], points.tape.value(0)
    if chart.plain:
        return points.columns(range(domain.dimension)), stretch
    for axis in chart.lines:
        x = points.columns([axis])
        gaps = [(1, x - domain.low[axis])] * (axis in chart.above)
        gaps += [(-1, domain.high[axis] - x)] * (axis in chart.below)
        gaps = [(sign, gap.then("Max", LEAST_GAP)) for sign, gap in gaps]
        if gaps:
            x = _total([gap.then("Log") * sign for sign, gap in gaps])
            stretch = stretch + _total([1 / gap for _, gap in gaps]).then("Log")
        lines.append(x)
    if chart.angles:
        low, high = np.array([domain.low, domain.high])[:, chart.angles]
        phases = (points.columns(chart.angles) - low) * (2 * math.pi / (high - low))
        lines += [phases.cos(), phases.sin()]
    return joined(lines), stretch


def _basis(polynomial: Polynomial, variables: Value, count: int) -> Value:
    """`Polynomial.basis`, of `count` variables."""
    table = [variables.clamp(1, 1), variables]
    while len(table) * count <= int(polynomial.factors.max()):
        table.append(variables * 2 * table[-1] - table[-2])
    entries = joined(table)
    return reduce(Value.__mul__, (entries.columns(each) for each in polynomial.factors.T.tolist()))


def _head(head: Head, z: Value, s: _Variables) -> Value:
    features = joined([z, s.all, s.zeros + 1])
    for units in head.units:
        features = joined([features, *_units(units, features)])
    first, second = head.pairs.tolist()
    features = joined([features, z.columns(first) * z.columns(second)])
    basis, coefficients = s.terms(head.output)
    return (_times(features, coefficients.T) * basis).sum()


def _units(units: Units, features: Value) -> list[Value]:
    sums = _times(features.columns(range(units.weights.shape[1])), units.weights.T)
    square = sums * sums
    if units.kind == "square":
        return [square / 2]
    if units.kind == "softplus":
        return [-(-sums).log_sigmoid()]
    bends = (-((knot - sums) * SHARPNESS).log_sigmoid() for knot in KNOTS)
    return [square * sums / 6, square * square / 24, *bends]


def _mixture(mixture: Gaussians, points: Value) -> Value:
    """`Gaussians.log`, of one group."""
    (turns,), ((shifts,),), ((peaks,),) = mixture.whitening
    offsets = _times(points, turns) - shifts
    halves = torch.eye(len(peaks)).to(peaks).repeat_interleave(len(turns), dim=0) / 2
    return _log_sum(_times(offsets * offsets, -halves) + peaks, len(peaks))


def _log_sum(logs: Value, count: int) -> Value:
    top = halved("Max", logs, count)
    return top + (logs - top).then("Exp").sum().then("Log")


def _times(rows: Value, matrix: Tensor) -> Value:
    return LIKE_TORCH["addmm"](np.zeros(matrix.shape[1]), rows, matrix.contiguous())


def _total(parts: Sequence[Value]) -> Value:
    return reduce(Value.__add__, parts)
