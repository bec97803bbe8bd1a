"""Boundary conditions under diffusion, by the method of images.

A foot beyond a side takes the value at its mirror image, changed so that steady solutions of the
equation across that side continue exactly. What this leaves out (data that change in time or
along the side, sources, curvature) shows as a defect in the condition at the new time. One more
term in the images, sized to remove that defect, restores the order.
"""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from solver import work
from solver.problem import Problem
from solver.problem.symmetry import idle_columns, mirrors_exactly
from solver.tensors import Field, rows_of
from solver.transport.diffusion import Diffusion, Feet
from solver.transport.walls import Contact, Walls

MAX_REFLECTIONS = 64
# A reflection takes about as long as this many values of a network.
REFLECTION_COST = 4
# Bounds on the exponent of a steady boundary layer, which keep high Peclet numbers finite.
EXPONENTS, MAX_GROWTH = (-20.0, 40.0), 3.0
# When a step's outflow is this share of the reach of its feet, too few of them cross the side to
# shape the correction. The steady boundary layer shapes it.
SWEPT = 0.45
# The step of the difference across a side, in deviations of the diffusion.
DIFFERENCE = 0.1
# Data that switch at the end of a step are read on the step's own side of the switch.
TIME_OFFSET = 1e-6
# How many negligible errors a boundary value may change by, and u differ from it by, at a side
# that is at rest. A correction there would be a small part of these, in a thin layer.
AT_REST = (5, 100)


@dataclass(frozen=True)
class _Law:
    """`slope * du/dn + coefficient * u = value` at N points, with n the outward normal."""

    slope: Tensor
    coefficient: Tensor
    value: Tensor
    peclet: Tensor  # the inward velocity over the diffusion: 1 / length
    diffusion: Tensor  # across the side

    def rows(self, rows: Tensor) -> "_Law":
        """Return the law at some of the points."""
        return _Law(*(getattr(self, field.name)[rows] for field in fields(self)))

    def image(self, depth: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At depths (N,) beyond the side, u is `factor * u(mirror) + unit * value`.

        Returns `factor`, `unit`, and the shape of the term that corrects it.
        """
        # A negative coefficient makes u grow outwards, which cannot be followed far.
        coefficient = torch.maximum(self.coefficient, -MAX_GROWTH / depth)
        bound = torch.where(self.slope > 0, coefficient.abs(), torch.inf)
        exponent = self.peclet.clamp(-bound, bound) * depth
        capped = exponent.clamp(*EXPONENTS)
        inward, outward = depth * _growth(capped), -depth * _growth(-capped)
        at_mirror = self.slope + coefficient * inward
        at_mirror = torch.where(
            self.slope > 0, at_mirror.clamp_min(math.exp(-MAX_GROWTH)), at_mirror + 1e-300
        )
        unit = (inward - outward) / at_mirror
        shape = depth**2 * _growth(-exponent.clamp_min(EXPONENTS[0]))
        shape = torch.where(self.slope > 0, shape * unit, shape)
        return (self.slope + coefficient * outward) / at_mirror, unit, shape


def _growth(z: Tensor) -> Tensor:
    """Return (exp(z) - 1) / z."""
    return torch.where(z.abs() < 1e-9, 1.0, torch.expm1(z) / z)


class Images:
    """One diffusion step of a field, in a domain with sides."""

    def __init__(self, problem: Problem, walls: Walls, diffusion: Diffusion) -> None:
        self._walls, self._diffusion, self._velocity = walls, diffusion, problem.velocity
        self._isotropic = problem.diffusion_shape == "scalar"
        self._sourceless = problem.source is None
        self._reach = float(diffusion.nodes.max())
        varying = len(problem.domain.names) - len(idle_columns(problem))
        self._on_line = varying == 1 and len(walls) == walls.flat
        inexact = [not mirrors_exactly(problem, face) for face in problem.faces]
        inexact += [True] * (len(walls) - walls.flat)
        self._corrected = torch.tensor(inexact, dtype=torch.bool, device=walls.box.low.device)

    def cost(self, points: Tensor, t: float, dt: float) -> int:
        """Return the work of a step for each of these points, in values of the field."""
        if not len(self._walls):
            return len(self._diffusion.weights)
        feet = self._diffusion.feet(points, t, dt)
        depths = self._walls.depths(feet.points.flatten(0, 1))
        beyond = (depths / 2).ceil().clamp(0, MAX_REFLECTIONS)
        probes = self._within_reach(points, feet).double() @ (2 - self._walls.dirichlet.double())
        stencils = 1.0 if self._on_line else 1 + float(probes.mean())
        each = 1 + REFLECTION_COST * float(beyond.sum(dim=1).mean())
        return round(len(self._diffusion.weights) * stencils * each)

    def step(self, field: Field, points: Tensor, t: float, dt: float, quiet: float) -> Tensor:
        """Return u at time t (N,), given the field at t - dt. Errors below `quiet` do not count."""
        feet = self._diffusion.feet(points, t, dt)
        values = self._mean(field, feet, t, dt)
        if not self._corrected.any():
            return values
        rows, side = self._within_reach(points, feet).nonzero().T
        if len(self._walls) > self._walls.flat:
            real = self._walls.holds(self._walls.contact(points[rows], side))
            rows, side = rows[real], side[real]
        if quiet > 0 and self._sourceless and len(rows):
            contact = self._walls.contact(points[rows], side)
            changing = ~self._at_rest(contact, values[rows], t, dt, quiet)
            rows, side = rows[changing], side[changing]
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
            contact = walls.crossed(points[rows])
            depth = contact.depth.clamp_min(0)
            law = self._law(contact, t + TIME_OFFSET * dt, dt)
            flip, unit, _ = law.image(depth + 1e-12 * walls.box.half.min())
            # A foot that diffusion could not have brought this far against the outflow came by
            # shear. The layer's exponential would only amplify noise there.
            deviation = (2 * law.diffusion * dt).sqrt()
            needed = depth / deviation - law.peclet * deviation / 2
            stray = (law.peclet * depth < -1) & ~(needed < 1.05 * self._reach) & (law.slope == 0)
            flip, unit = flip.masked_fill(stray, 1), unit.masked_fill(stray, 0)
            shift[rows] += factor[rows] * unit * law.value
            factor[rows] *= flip
            points[rows] -= 2 * depth[:, None] * self._direction(contact, t)
            rows = rows[walls.depths(points[rows]).amax(dim=1) > 1e-9]
            if not len(rows):
                return points, factor, shift
        points[rows] = walls.confined(points[rows])
        return points, factor, shift

    def _mean(self, field: Field, feet: Feet, t: float, dt: float) -> Tensor:
        work.count("feet", feet.weights.numel())
        images, factor, shift = self.reflected(feet.points.flatten(0, 1), t - dt, dt)
        values = torch.addcmul(shift, factor, field(images)).view_as(feet.weights)
        return feet.added + (values * feet.weights).sum(dim=1)

    def _direction(self, contact: Contact, t: float) -> Tensor:
        """Return the direction (N, columns) in which each condition takes its derivative."""
        if self._isotropic or not (closed := self._walls.of_kind("no-flux")).any():
            return contact.normal
        on = self._walls.confined(contact.point)
        conormal = self._diffusion.conormal(t, on, contact.normal)
        return torch.where(closed[contact.side, None], conormal, contact.normal)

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
        # Where nothing diffuses across a no-flux side, it acts only if the flow enters.
        closed = walls.of_kind("no-flux")[contact.side] & ((diffusion > 0) | (inflow > 0))
        coefficient = torch.where(closed, peclet, coefficient)
        return _Law((~dirichlet).double(), coefficient, walls.data(t, contact), peclet, diffusion)

    def _within_reach(self, points: Tensor, feet: Feet) -> Tensor:
        """Tell which sides (N, S) can affect each point in this step."""
        walls = self._walls
        if len(walls) == walls.flat:
            ends = torch.stack([walls.depths(end) for end in feet.points.aminmax(dim=1)], dim=1)
        else:
            ends = walls.depths(feet.points.flatten(0, 1)).view(*feet.weights.shape, -1)
        lowest, deepest = ends.aminmax(dim=1)
        layer = walls.depths(points) > (lowest - deepest).clamp_min(-2) / 2
        return ((deepest > 0) | layer) & self._corrected

    def _at_rest(
        self, contact: Contact, values: Tensor, t: float, dt: float, quiet: float
    ) -> Tensor:
        """Tell where u already has a Dirichlet value that is not changing: nothing to correct."""
        before, now = (self._walls.data(time, contact) for time in (t - dt, t))
        steady = (now - before).abs() < AT_REST[0] * quiet
        reached = (values - now).abs() < AT_REST[1] * quiet
        return steady & reached & self._walls.dirichlet[contact.side]

    def _correction(
        self, field: Field, points: Tensor, feet: Feet, side: Tensor, t: float, dt: float
    ) -> tuple[Tensor, Tensor]:
        """Return what each point's side adds to it, and how firmly the side holds it (0 to 1)."""
        contact = self._walls.contact(points, side)
        law = self._law(contact, t - TIME_OFFSET * dt, dt)
        if self._on_line:
            # All points share the line's two ends.
            sides, which = torch.unique(side, return_inverse=True)
            ends = self._walls.contact(points[:1].repeat(len(sides), 1), sides)
            defect, effect = self._defect(field, ends, t, dt)[:, which]
        else:
            defect, effect = self._defect(field, contact, t, dt)
        swept = law.peclet * (2 * law.diffusion * dt).sqrt() < -2 * SWEPT * self._reach
        layer = torch.exp(-(law.peclet * contact.depth).abs())
        shape = torch.where(swept, layer, self._response(feet, contact, law))
        effect = torch.where(swept, law.coefficient - law.slope * law.peclet, effect)
        profile = torch.where(effect > 0, shape / effect, 0.0)
        return defect * profile, law.coefficient * profile

    def _defect(self, field: Field, contact: Contact, t: float, dt: float) -> Tensor:
        """Return by how much the condition is missed, and what a unit correction does: (2, N)."""
        law = self._law(contact, t - TIME_OFFSET * dt, dt)
        width = (contact.normal * self._walls.box.half).norm(dim=1)
        gap = DIFFERENCE * (2 * law.diffusion * dt).sqrt()
        gap = gap.clamp(1e-7 * width, 0.1 * width) * law.slope

        # A condition on the slope is probed from both sides at once.
        signs = [-1.0, 1.0] if law.slope.any() else [-1.0]
        rows = torch.arange(len(gap), device=gap.device).repeat(len(signs))
        offsets = torch.cat([sign * gap for sign in signs])[:, None]
        both = contact.rows(rows)
        feet = self._diffusion.feet(both.point + offsets * self._direction(both, t), t, dt)
        probed = [self._mean(field, feet, t, dt), self._response(feet, both, law.rows(rows))]
        inner, outer = torch.stack(probed).view(2, len(signs), -1)[:, [0, -1]].unbind(dim=1)
        slope = torch.where(gap > 0, (outer - inner) / (2 * gap), 0.0)
        found, effect = law.coefficient * (inner + outer) / 2 + slope
        return torch.stack([law.value - found, effect])

    def _response(self, feet: Feet, contact: Contact, law: _Law) -> Tensor:
        """Return what the correcting term of the images adds up to at each point's feet."""
        walls = self._walls
        if len(walls) == walls.flat:
            depth = ((feet.points - contact.point[:, None]) @ contact.normal[..., None])[..., 0]
        else:
            sides = contact.side.repeat_interleave(feet.points.shape[1])
            depth = walls.contact(feet.points.flatten(0, 1), sides).depth.view_as(feet.weights)
        rows, nodes = (depth > 0).nonzero().T
        terms = law.rows(rows).image(depth[rows, nodes])[2] * feet.weights[rows, nodes]
        return torch.zeros_like(feet.added).index_add_(0, rows, terms)
