"""Boundary conditions under diffusion, by the method of images.

A foot beyond a side takes the value at its mirror image, changed so that steady solutions of the
equation across that side continue exactly. What this leaves out (data that change in time or
along the side, sources, curvature) shows as a defect in the condition at the new time. One more
term in the images, sized to remove that defect, restores the order.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from solver.problem import FormulaList
from solver.tensors import Field, rows_of
from solver.transport.diffusion import Diffusion, Feet
from solver.transport.walls import Contact, Walls

MAX_REFLECTIONS = 64
# Bounds on the exponent of a steady boundary layer, which keep high Peclet numbers finite.
EXPONENTS = (-20.0, 40.0)
# When a step's outflow is this many deviations of its diffusion, too few feet cross the side to
# shape the correction. The steady boundary layer shapes it.
SWEPT = 0.8
# The step of the difference across a side, in deviations of the diffusion.
DIFFERENCE = 0.1
# Data that switch at the end of a step are read on the step's own side of the switch.
NUDGE = 1e-6


@dataclass(frozen=True)
class _Law:
    """`slope * du/dn + coefficient * u = value` at N points, with n the outward normal."""

    slope: Tensor
    coefficient: Tensor
    value: Tensor
    peclet: Tensor  # the inward velocity over the diffusion: 1 / length
    diffusion: Tensor  # across the side

    def image(self, depth: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At depths (..., N) beyond the side, u is `factor * u(mirror) + unit * value`.

        Returns `factor`, `unit`, and the shape of the term that corrects it.
        """
        bound = torch.where(self.slope > 0, self.coefficient.abs(), torch.inf)
        exponent = self.peclet.clamp(-bound, bound) * depth
        capped = exponent.clamp(*EXPONENTS)
        inward, outward = depth * _growth(capped), -depth * _growth(-capped)
        at_mirror = self.slope + self.coefficient * inward
        at_mirror = torch.where(self.slope > 0, at_mirror.clamp_min(1e-9), at_mirror + 1e-300)
        unit = (inward - outward) / at_mirror
        shape = depth**2 * _growth(-exponent.clamp_min(EXPONENTS[0])) * unit
        return (self.slope + self.coefficient * outward) / at_mirror, unit, shape


def _growth(z: Tensor) -> Tensor:
    """Return (exp(z) - 1) / z."""
    return torch.where(z.abs() < 1e-9, 1.0, torch.expm1(z) / z)


class Images:
    """One diffusion step of a field, in a domain with sides."""

    def __init__(self, walls: Walls, diffusion: Diffusion, velocity: FormulaList) -> None:
        self._walls, self._diffusion, self._velocity = walls, diffusion, velocity

    def step(self, field: Field, points: Tensor, t: float, dt: float) -> Tensor:
        """Return u at time t (N,), given the field at t - dt."""
        feet = self._diffusion.feet(points, t, dt)
        values = self._mean(field, feet, t, dt)
        if not len(self._walls):
            return values
        rows, side = self._within_reach(points, feet).nonzero().T
        if not len(rows):
            return values
        near = Feet(feet.points[rows], feet.weights[rows], feet.added[rows])
        correction, hold = self._correction(field, points[rows], near, side, t, dt)
        # Where sides meet, each correction gives way to the others, and wins on its own side.
        free = (1 - hold).clamp(1e-9, 1)
        logs = torch.zeros_like(values).index_add_(0, rows, free.log())
        share = logs[rows].exp() / free
        held = torch.zeros_like(values).index_add_(0, rows, share * (1 - free))
        total = torch.zeros_like(values).index_add_(0, rows, share * correction)
        return values + total * torch.where(held > 0, -logs.expm1() / held, 1.0)

    def reflected(self, points: Tensor, t: float, dt: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return mirror images in the domain, with which u = `factor * u(image) + shift` at t."""
        walls = self._walls
        factor, shift = torch.ones_like(points[:, 0]), torch.zeros_like(points[:, 0])
        if not len(walls) or not len(rows := rows_of(walls.outside(points))):
            return points, factor, shift
        points = points.clone()
        for _ in range(MAX_REFLECTIONS):
            contact = walls.contact(points[rows], walls.depths(points[rows]).argmax(dim=1))
            depth = contact.depth.clamp_min(0)
            law = self._law(contact, t + NUDGE * dt, dt)
            flip, unit, _ = law.image(depth + 1e-12 * walls.box.half.min())
            shift[rows] += factor[rows] * unit * law.value
            factor[rows] *= flip
            points[rows] = contact.point - depth[:, None] * contact.normal
            rows = rows[walls.depths(points[rows]).amax(dim=1) > 1e-9]
            if not len(rows):
                return points, factor, shift
        points[rows] = walls.confined(points[rows])
        return points, factor, shift

    def _mean(self, field: Field, feet: Feet, t: float, dt: float) -> Tensor:
        images, factor, shift = self.reflected(feet.points.flatten(0, 1), t - dt, dt)
        values = torch.addcmul(shift, factor, field(images)).view_as(feet.weights)
        return feet.added + (values * feet.weights).sum(dim=1)

    def _law(self, contact: Contact, t: float, dt: float) -> _Law:
        walls, d = self._walls, self._walls.box.dimension
        on = walls.box.domain.wrap(walls.confined(contact.point))
        diffusion = self._diffusion.across(t, on, contact.normal)
        inflow = -(self._velocity(t, on) * contact.normal[:, :d]).sum(dim=1).nan_to_num(0.0)
        # With no diffusion across the side, the layer is thinner than anything that counts.
        width = (contact.normal * walls.box.half).norm(dim=1)
        peclet = inflow / (diffusion + 1e-12 * (inflow.abs() * width + width**2 / dt * 1e-12))
        dirichlet = walls.dirichlet[contact.side]
        coefficient = walls.data(t, contact, coefficient=True).masked_fill(dirichlet, 1)
        coefficient = torch.where(walls.of_kind("no-flux")[contact.side], peclet, coefficient)
        return _Law((~dirichlet).double(), coefficient, walls.data(t, contact), peclet, diffusion)

    def _within_reach(self, points: Tensor, feet: Feet) -> Tensor:
        """Tell which sides (N, S) can affect each point in this step."""
        walls = self._walls
        if len(walls) == walls.flat:
            ends = torch.stack([walls.depths(end) for end in feet.points.aminmax(dim=1)], dim=1)
        else:
            ends = walls.depths(feet.points.flatten(0, 1)).view(*feet.weights.shape, -1)
        lowest, deepest = ends.aminmax(dim=1)
        return (deepest > 0) | (walls.depths(points) > (lowest - deepest).clamp_min(-2) / 2)

    def _correction(
        self, field: Field, points: Tensor, feet: Feet, side: Tensor, t: float, dt: float
    ) -> tuple[Tensor, Tensor]:
        """Return what each point's side adds to it, and how firmly the side holds it (0 to 1)."""
        walls = self._walls
        contact = walls.contact(points, side)
        law = self._law(contact, t - NUDGE * dt, dt)
        deviation = (2 * law.diffusion * dt).sqrt()
        width = (contact.normal * walls.box.half).norm(dim=1)
        gap = (DIFFERENCE * deviation).clamp(1e-7 * width, 0.1 * width) * law.slope

        def response(some: Feet) -> Tensor:
            """What the correcting term of the images adds up to."""
            if len(walls) == walls.flat:
                depth = ((some.points - contact.point[:, None]) * contact.normal[:, None]).sum(
                    dim=2
                )
            else:
                sides = side.repeat_interleave(some.points.shape[1])
                depth = walls.contact(some.points.flatten(0, 1), sides).depth.view_as(some.weights)
            return (law.image(depth.T.clamp_min(0))[2].T * some.weights).sum(dim=1)

        def probe(offset: Tensor) -> Tensor:
            some = self._diffusion.feet(contact.point + offset[:, None] * contact.normal, t, dt)
            return torch.stack([self._mean(field, some, t, dt), response(some)])

        inner = probe(-gap)
        outer = probe(gap) if law.slope.any() else inner
        found = law.coefficient * (inner + outer) / 2 + (outer - inner) / (2 * gap).clamp_min(
            1e-300
        )
        defect, effect, shape = law.value - found[0], found[1], response(feet)

        swept = law.peclet * deviation < -2 * SWEPT
        layer = torch.exp(-(law.peclet * contact.depth).abs())
        shape = torch.where(swept, layer, shape)
        effect = torch.where(swept, law.coefficient - law.slope * law.peclet, effect)
        profile = torch.where(effect > 0, shape / effect, 0.0)
        return defect * profile, law.coefficient * profile
