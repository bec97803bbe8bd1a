"""How far a network is from obeying the equation for l = log u.

With A = sigma sigma^T and q = div(A)/2, the residual is

    R = dl/dt + div(b - q) + (b - 2 q).grad(l) - A:hess(l)/2 - |sigma^T grad(l)|^2/2.

Then v = exp(l) obeys the Fokker-Planck equation with the source R v. By the formula of Feynman and
Kac, v/u at a point is the mean of exp(integral of R) over the paths that end there.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from solver import work
from solver.densities.chart import Chart
from solver.densities.density import FAR, Density, Frame, turned
from solver.densities.passes import Inputs, Pass
from solver.densities.paths import Contact, Paths

# The step of the central difference of the polynomials in time, which runs from -1 to 1.
TIME_STEP = 1e-5


class Local(NamedTuple):
    """What the equation says of a network at N points."""

    log: Tensor  # (N,), without the envelope
    residual: Tensor  # (N,)
    drift: Tensor  # (N, d): b
    reverse: Tensor  # (N, d): the drift of paths that run back in time, 2 q - b + A grad(l)


def whitened_noise(chart: Chart, whitening: Tensor, factor: Tensor, points: Tensor) -> Tensor:
    """Turn sigma (N or 1, d, m) at points (N, columns) into the noise of z: (N or 1, e, m)."""
    if not chart.plain:
        factor = chart.slopes(points)[0][:, :, None] * factor[:, chart.sources]
    if len(whitening) > 1:
        return whitening @ factor
    rows = factor.permute(1, 2, 0)
    return (whitening[0] @ rows.flatten(1)).view(rows.shape).permute(2, 0, 1)


class Residual:
    """That of one density with a head. With no density, it is that of the constant 1."""

    def __init__(self, paths: Paths, density: Density | None, dtype: torch.dtype) -> None:
        self.paths, self._density, self._dtype = paths, density, dtype
        head = density and density.head
        self._weights = [weights.to(dtype) for weights in head.weights] if head else []

    def __call__(self, t: float, points: Tensor) -> Local:
        """Evaluate at points (N, columns)."""
        dynamics, density, chart = self.paths.dynamics, self._density, self.paths.chart
        points = self.paths.step.confined(points)
        drift, q, expansion = dynamics.conservative(t, points)
        flow = drift if q is None else drift - 2 * q
        if density is None or density.head is None:
            return Local(torch.zeros_like(expansion), expansion, drift, -flow)
        head, e, factor = density.head, density.head.dimension, dynamics.factor(t, points)
        work.count("residual", len(points) * (head.size + 100 * e) * (8 + dynamics.wiener))

        s = density.variables(t, points[:, dynamics.dimension :])
        rate = 2 / (density.stop - density.start or 1) * (density.stop > density.start)
        later, earlier = (torch.cat([s[:, :1] + h, s[:, 1:]], 1) for h in (TIME_STEP, -TIME_STEP))
        frame_basis, output_basis = (
            (polynomial.basis(later) - polynomial.basis(earlier)) * (rate / 2 / TIME_STEP)
            for polynomial in (density.frame, head.output)
        )
        frame, change = (
            Frame.of(density.frame(s)),
            Frame.of(frame_basis @ density.frame.coefficients),
        )
        offsets = chart.coordinates(points) - frame.centre
        z = turned(frame.whitening, offsets).clamp(-FAR, FAR)
        # In float64, since the motion of a narrow cloud and that of its frame nearly cancel.
        velocity = turned(
            frame.whitening, _of_coordinates(chart, points, flow, factor) - change.centre
        )
        velocity = (velocity + turned(change.whitening, offsets)).T.to(self._dtype)
        noise = whitened_noise(chart, frame.whitening, factor, points).permute(1, 2, 0)
        noise = noise.to(self._dtype).contiguous()

        inputs = Inputs.of(head, z, s, self._dtype)
        passed = Pass(head, self._weights, inputs)
        slopes, laplacian = passed.derivatives(noise)
        gradient = slopes[:e] - inputs.first[:e]
        pull = (
            noise[..., 0].T @ gradient
            if noise.shape[2] == 1
            else (noise * gradient[:, None]).sum(0)
        )
        second = laplacian - noise.square().sum(dim=(0, 1)) + pull.square().sum(dim=0)
        in_time = (passed.terms * output_basis.T.to(self._dtype)).sum(dim=0) + rate * slopes[e]
        residual = (gradient * velocity).sum(dim=0) + in_time - second / 2
        log = frame.level + (passed.values - inputs.first[:e].square().sum(dim=0) / 2)
        reverse = turned(factor, pull.T.double()) - flow
        return Local(log, expansion + change.level + residual, drift, reverse)

    def add_inflow(self, integral: Tensor, t: float, contact: Contact | None) -> None:
        """Add to an integral (N,) of R the flux through `no-flux` faces, which is a source too."""
        if contact is not None:
            local = self(t, contact.points)
            fluxes = (local.drift - local.reverse) / 2
            integral[contact.rows] += (fluxes * contact.local_times).sum(dim=1)


def _of_coordinates(chart: Chart, points: Tensor, flow: Tensor, factor: Tensor) -> Tensor:
    """Return what multiplies the gradient along the chart's coordinates (N, e) in R."""
    if chart.plain:
        return flow
    first, second = chart.slopes(points)
    variances = factor.square().sum(dim=2)
    return first * flow[:, chart.sources] - second * variances[:, chart.sources] / 2
