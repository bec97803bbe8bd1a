"""A density over a span of time, as a network of its logarithm."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from solver.densities.chart import Chart
from solver.densities.head import Head
from solver.networks.polynomials import Polynomial
from solver.problem import Domain
from solver.sampling.gaussians import Gaussians

# Networks see whitened coordinates up to this size. The envelope has long taken over by then.
FAR = 1e3
# A stage's polynomial is in the whitened coordinates over this reach, and flat past twice it.
REACH = 16.0


class Frame(NamedTuple):
    """The whitened coordinates are `whitening` (coordinates - `centre`). n is N or 1."""

    centre: Tensor  # (n, e)
    whitening: Tensor  # (n, e, e)
    level: Tensor  # (n,): log u at the centre, if u were Gaussian

    @staticmethod
    def of(row: Tensor) -> "Frame":
        """Take apart the outputs (n, e + e^2 + 1) of a frame's polynomial."""
        e = math.isqrt(row.shape[1])
        return Frame(row[:, :e], torch.unflatten(row[:, e:-1], 1, (e, e)), row[:, -1])

    def joined(self) -> Tensor:
        """Undo `of`."""
        return torch.cat([self.centre, self.whitening.flatten(1), self.level[:, None]], dim=1)

    def whitened(self, coordinates: Tensor) -> Tensor:
        """Return z (N, e) for coordinates (N, e)."""
        return turned(self.whitening, coordinates - self.centre)

    def distance(self, other: "Frame") -> float:
        """Return the RMS difference of two Gaussians' logarithms, to first order and over all n."""
        identity = torch.eye(self.centre.shape[1]).to(self.centre)
        relative = self.whitening @ other.whitening.inverse()
        stretch = relative.mT @ relative - identity
        level = self.level - other.level - torch.linalg.slogdet(relative)[1]
        squares = other.whitened(self.centre).square().sum(1) + stretch.square().sum((1, 2)) / 2
        return float((squares + level.square()).mean().sqrt().nan_to_num(math.inf))


def turned(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Apply matrices (N or 1, a, b) to vectors (N, b), with the points fastest in memory."""
    if len(matrices) == 1:
        return (matrices[0] @ vectors.T).T
    return (matrices @ vectors[:, :, None])[:, :, 0]


def unit_parameters(domain: Domain, parameters: Tensor) -> Tensor:
    """Bring parameters (N, p) to [-1, 1]."""
    low, high = parameters.new_tensor([domain.low, domain.high])[:, domain.dimension :]
    return torch.div(2 * parameters - low - high, high - low)


def stage_inputs(z: Tensor, s: Tensor) -> Tensor:
    """Return what the polynomial of a stage reads, for z (N, e) and s (N or 1, v)."""
    return torch.cat([(z / REACH).clamp(-2, 2), s[:, 1:].expand(len(z), -1)], dim=1)


@dataclass(frozen=True, eq=False)
class Stage:
    """Carries an earlier density along characteristics.

    `move` takes (z / REACH, parameters). It gives the way from a point to its foot, and then what
    log u has gained since. Tracing back that far takes so many `strides`.
    """

    move: Polynomial
    earlier: "Density"
    strides: int


@dataclass(frozen=True, eq=False)
class Density:
    """log u = level - |z|^2/2 + head(z, s), kept below level + margin + log envelope(s, z).

    s is the time from `start` to `stop` and then the parameters, each brought to [-1, 1]. The
    `frame` is a polynomial in s. A Gaussian needs no head and no envelope. With a `stage` in place
    of the head, the density is known at `stop` alone. A mixture of Gaussians adds the `others`.
    """

    chart: Chart
    start: float
    stop: float
    frame: Polynomial
    radial_spreads: Tensor  # of `Chart.thickened`
    head: Head | None = None
    stage: Stage | None = None
    envelope: Gaussians | None = None
    margin: float = 0.0
    others: tuple["Density", ...] = ()

    @property
    def size(self) -> int:
        """The number of weights."""
        fitted = self.head.size if self.head else self.frame.coefficients.numel()
        stage = self.stage
        own = stage.move.coefficients.numel() + stage.earlier.size if stage else fitted
        return own + sum(other.size for other in self.others)

    def variables(self, time: float | Tensor, parameters: Tensor) -> Tensor:
        """Return s (n, v) for parameters (N, p). n is 1 if s is the same for all."""
        length = self.stop - self.start
        unit = (
            (2 * time - self.start - self.stop) / length if length and not self.stage else 0 * time
        )
        first = torch.as_tensor(unit, dtype=parameters.dtype, device=parameters.device).view(-1, 1)
        if not parameters.shape[1]:
            return first
        others = unit_parameters(self.chart.domain, parameters)
        return torch.cat([first.expand(len(others), 1), others], dim=1)

    def whitened(self, points: Tensor, time: float | Tensor) -> tuple[Tensor, Frame, Tensor]:
        """Return s, the frame there, and z (N, e), for points (N, columns)."""
        rows = points[:, self.chart.domain.dimension :]
        # One frame serves all points that share their time and parameters.
        shared = not (isinstance(time, Tensor) or rows.requires_grad) and (rows == rows[:1]).all()
        s = self.variables(time, rows[:1] if shared else rows)
        frame = Frame.of(self.frame(s))
        return s, frame, frame.whitened(self.chart.coordinates(points))

    def log(self, points: Tensor, time: float | Tensor, enveloped: bool = True) -> Tensor:
        """Return log u (N,) at points (N, columns) within the faces."""
        d, (s, frame, z) = self.chart.domain.dimension, self.whitened(points, time)
        if self.stage is not None:
            move = self.stage.move(stage_inputs(z, s))
            feet = torch.cat([points[:, :d] + move[:, :d], points[:, d:]], dim=1)
            values = self.stage.earlier.log(feet, self.start) + move[:, d]
        else:
            values = frame.level - z.square().sum(dim=1) / 2
            if self.head is not None:
                values = values + self.head(z.clamp(-FAR, FAR), s)
        for other in self.others:
            values = torch.logaddexp(values, other.log(points, time))
        if self.envelope is None or not enveloped:
            return values
        return torch.minimum(values, frame.level + self.margin + self.log_envelope(points, s, z))

    def log_envelope(self, points: Tensor, s: Tensor, z: Tensor) -> Tensor:
        """Return the log (N,) of the envelope at points (N, columns), whose s and z are known."""
        assert self.envelope is not None
        joint = torch.cat([s.expand(len(z), -1), z], dim=1)
        return self.envelope.log(joint[None])[0] + self.chart.log_stretch(points)
