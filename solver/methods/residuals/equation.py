"""A problem's equation and conditions at collocation points, as rows of a least-squares problem."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from solver.accuracy.norm import CONSTANT, FIT_POWER, ErrorScale
from solver.fitting.data import Data
from solver.methods.collocation import Collocation
from solver.methods.history import History
from solver.methods.loop import Propagator
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.sampling.sampler import Sample
from solver.tensors import TINY, weighted_std
from solver.transport.survey import GRAZING
from solver.transport.walls import Contact

SURVEY_POINTS = 4096
# A wrong slope at a side counts as the error that it makes over this many half-widths of the box.
SLOPE_LENGTH = 0.2
# The thickness of that layer at a side in which u relaxes to a missed condition, in the same units.
LAYER = 0.1
# Before a solve, the deviation that sources and sides will cause is taken as this share of the
# change that they could make.
DRIVEN = 0.03

Time = float | Tensor


@dataclass(frozen=True)
class Sides:
    """Boundary rows, scaled to the size of u: `factors * u + directions . grad u = gains * g`."""

    contact: Contact
    factors: Tensor  # (N,)
    directions: Tensor  # (N, columns)
    gains: Tensor  # (N,): 0 where no condition acts
    relaxation_rate: Tensor  # (N,): at which flow and diffusion cross a thin layer at the side


class Residual(NamedTuple):
    """The target of a method on the residual: to meet an equation up to a time."""

    equation: "Equation"
    time: float


class Equation(Propagator[Residual]):
    """Rows for the head of a network like `template`. With `timed`, time is the head's last input.

    Periodic axes enter as cosines and sines, so they need no rows.
    """

    def __init__(
        self,
        draw: Collocation,
        scale: ErrorScale,
        bounds: tuple[float, float],
        past: History,
        timed: bool,
    ) -> None:
        self._problem, self._scale, self._timed = draw.problem, scale, timed
        self._transport, self._walls, self._box = draw.transport, draw.transport.walls, draw.box
        axes = range(draw.box.dimension)
        self._diffusing = [i for i in axes if draw.problem.diffusivity(i, i).constant != 0]
        offset, size, self._deviation = self._sizes(draw)
        head = Mlp((draw.box.low.new_zeros(1, len(draw.box.low) + 1),), ("identity",))
        fourier = bool(draw.box.periodic.any())
        self.template = (
            past.network if past else Network(draw.box, head, (), fourier, offset, size, bounds)
        )

    def target(self, past: History, time: float) -> Residual:
        """Ask for the equation to be met up to a time."""
        return Residual(self, time)

    @property
    def deviation(self) -> float:
        """What the tolerance is a share of, as far as it is known, in units of the head."""
        return max(self._deviation, self._scale.deviation) / self.template.scale

    def note_deviation(self, deviation: float) -> None:
        """Note the standard deviation that u has at some time."""
        self._deviation = max(self._deviation, deviation)

    def inputs(self, t: Time, points: Tensor) -> Tensor:
        """Return the head's inputs (N, k) at points (N, columns)."""
        features = self.template.features(points)
        if not self._timed:
            return features
        times = torch.zeros_like(points[:, 0]) + (2 * t / self._problem.end - 1)
        return torch.cat([features, times[:, None]], dim=1)

    def network(self, head: Mlp, t: float) -> Network:
        """Return the solution at a time. Where that is an input, it moves into the first bias."""
        if self._timed:
            first = head.weights[0]
            bias = first[:, -1] + first[:, -2] * (2 * t / self._problem.end - 1)
            first = torch.cat([first[:, :-2], bias[:, None]], dim=1)
            head = replace(head, weights=(first, *head.weights[1:]))
        return replace(self.template, head=head)

    def initial(self, sample: Sample) -> Data:
        """Return the rows u = `initial`."""
        points, template = sample.points, self.template
        targets = (self._transport.initial(points) - template.offset) / template.scale
        return Data(self.inputs(0.0, points), targets[:, None], fit_weights(sample))

    def interior(self, t: Time, points: Tensor, weights: Tensor) -> Data:
        """Return rows whose residual is the rate that the equation gives u, less du/dt if timed."""
        transport, d = self._transport, self._box.dimension
        terms, zero = transport.flow.terms(t, points), torch.zeros_like(points[:, 0])
        decay = zero if transport.decay is None else terms[:, d]
        source = zero if transport.problem.source is None else terms[:, -1]
        drift = torch.nn.functional.pad(terms[:, :d], (0, points.shape[1] - d))
        directions = torch.cat([-drift[:, None], self._roots(t, points)], dim=1)
        rows = self._rows(t, points, weights, -decay, directions, -source)
        if self._timed:
            assert rows.jets is not None
            rows.jets[:, 0, -1] = -2 / transport.problem.end
        return rows

    def sides(self, t: Time, contact: Contact) -> Sides:
        """Return the conditions. Where nothing diffuses across a side, they act on inflow only."""
        walls, half, d = self._walls, self._box.half, self._box.dimension
        point, normal = contact.point, contact.normal
        velocity = self._transport.motion.terms(t, point)
        outflow = (velocity * normal[:, :d]).sum(dim=1)
        roots = self._roots(t, point)
        flux = (roots * (roots * normal[:, None]).sum(dim=2, keepdim=True)).sum(dim=1)
        fixed, closed = walls.dirichlet[contact.side], walls.of_kind("no-flux")[contact.side]
        factors = torch.where(closed, -outflow, walls.data(t, contact, coefficient=True) + fixed)
        directions = torch.where(closed[:, None], flux, normal * ~fixed[:, None])
        across, length = (flux * normal).sum(dim=1), (normal * half).norm(dim=1)
        speeds = (velocity / half[:d]).norm(dim=1) * length
        enters = outflow < -GRAZING * (speeds + speeds.mean())
        acts = enters | (across > 0)
        sizes = factors.abs() + (directions / half).norm(dim=1) / SLOPE_LENGTH
        gains = acts / sizes.clamp_min(1e-150)
        relaxation_rate = (outflow.abs() + across / (LAYER * length)) / (LAYER * length)
        return Sides(contact, gains * factors, gains[:, None] * directions, gains, relaxation_rate)

    def boundary(self, t: Time, sides: Sides) -> Data:
        """Return the rows of some conditions, with their values at time t."""
        points, values = sides.contact.point, sides.gains * self._walls.data(t, sides.contact)
        weights = torch.full_like(values, 1 / max(len(values), 1))
        return self._rows(t, points, weights, sides.factors, sides.directions[:, None], values)

    def boundary_values(self, t: float, sides: Sides) -> Tensor:
        """Return the targets (N,) of the same rows."""
        values = sides.gains * self._walls.data(t, sides.contact)
        return (values - sides.factors * self.template.offset) / self.template.scale

    def _rows(
        self,
        t: Time,
        points: Tensor,
        weights: Tensor,
        factors: Tensor,
        directions: Tensor,
        values: Tensor,
    ) -> Data:
        """Restate an operator on u, with directions (N, 1 + m, columns), as one on the head."""
        box, template = self._box, self.template
        inputs, jets = self.inputs(t, points), directions / box.half
        if template.fourier:
            plain, turns = jets[..., ~box.periodic], math.pi * jets[..., box.periodic]
            angles = math.pi * box.to_unit(points)[:, None, box.periodic]
            cos, sin = angles.cos(), angles.sin()
            jets = torch.cat([plain, -sin * turns, cos * turns], dim=2)
            # A straight line in x bends in these features, which adds to the first derivative.
            bend = turns[:, 1:].square().sum(dim=1, keepdim=True)
            jets[:, :1, plain.shape[2] :] -= torch.cat([cos * bend, sin * bend], dim=2)
        jets = torch.nn.functional.pad(jets, (0, int(self._timed)))
        targets = (values - factors * template.offset) / template.scale
        return Data(inputs, targets[:, None], weights, jets=jets, factors=factors)

    def _roots(self, t: Time, points: Tensor) -> Tensor:
        """Return directions (N, m, columns) whose outer products add up to D."""
        problem, axes, d = self._problem, self._diffusing, self._box.dimension
        roots = points.new_zeros(len(points), len(axes), points.shape[1])
        if problem.diffusion is None:
            return roots
        entries = problem.diffusion(t, points if problem.diffusion.constant is None else points[:1])
        if problem.diffusion_shape == "matrix":
            values, vectors = torch.linalg.eigh(entries.view(-1, d, d)[:, axes][:, :, axes])
            roots[..., axes] = vectors.mT * values.clamp_min(0).sqrt()[..., None]
        else:
            roots[..., axes] = torch.diag_embed(entries.expand(-1, d)[:, axes].clamp_min(0).sqrt())
        return roots

    def _sizes(self, draw: Collocation) -> tuple[float, float, float]:
        """Return u's background, how far it may get from that, and its likely deviation."""
        problem, walls = self._problem, self._walls
        sample = draw.points(SURVEY_POINTS, self._transport.initial)
        points, values = sample.points, self._transport.initial(sample.points)
        ordered, order = values.sort()
        offset = float(ordered[(sample.weights[order].cumsum(0) < 0.5).sum()])
        times, changes = problem.end * draw.rng.uniform(len(points)), [0 * values]
        if problem.source is not None:
            changes.append(problem.end * problem.source(times, points))
        if self._transport.decay is not None:
            rates = self._transport.decay(times, points)
            changes.append(offset * (problem.end * rates).clamp(-1, 1))
        if len(walls):
            edge = walls.sample(SURVEY_POINTS, draw.rng)
            times = times[: len(edge.side)]
            sides = self.sides(times, edge)
            changes.append(sides.gains * walls.data(times, edge) - sides.factors * offset)
        driven = float(torch.cat(changes).nan_to_num(0.0, 0.0, 0.0).abs().max())
        size = float(values.abs().max())
        scale = max(float((values - offset).abs().max()), driven)
        deviation = max(weighted_std(values, sample.weights), DRIVEN * driven)
        if scale <= CONSTANT * size + TINY:
            scale = deviation = size or 1.0
        if problem.settings.network.positive:
            offset, scale = 0.0, (offset + scale) / 2
        return offset, scale, deviation


def fit_weights(sample: Sample) -> Tensor:
    """Return weights (N,) that add up to 1, under which peaks count for more than their volume."""
    weights = sample.weights.pow(FIT_POWER)
    return weights / weights.sum()


def padded_jets(rows: Data, jets: int) -> Data:
    """Give rows so many jets, to be stacked with rows of a higher order."""
    if rows.jets is None:
        empty = rows.inputs.new_zeros(len(rows), 0, rows.inputs.shape[1])
        return padded_jets(replace(rows, jets=empty, factors=torch.ones_like(rows.weights)), jets)
    return replace(
        rows, jets=torch.nn.functional.pad(rows.jets, (0, 0, 0, jets - rows.jets.shape[1]))
    )
