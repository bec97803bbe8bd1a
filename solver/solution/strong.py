"""Strong Dirichlet conditions: the solution equals the boundary value whatever the weights are."""

from functools import partial

import torch
from torch import Tensor

from solver.tensors import Field, chunked, rows_of
from solver.transport.step import Transport

# The correction fades out over this distance from a side, in half-widths of the box.
BAND = 0.05


def enforced(transport: Transport, field: Field, t: float) -> Field:
    """Return the field as it is served: with the boundary values built in, if they were asked for.

    This is the paper's `Phi u + g` (section 3.5.3), with g known on the boundary only. What the
    network misses at a point's nearest place on each side is added back, weighted by inverse
    distance. The initial condition is left alone, as it may clash with the boundary.
    """
    wanted = transport.problem.settings.boundary_enforcement == "strong"
    initial = t == 0 and not transport.problem.steady
    if not wanted or initial or not transport.walls.dirichlet.any():
        return field
    return partial(chunked, partial(_corrected, transport, field, t))


def pull_of(depths: Tensor) -> Tensor:
    """Weigh sides by how far points are beyond them: without bound on one, and 0 past the band."""
    near = (-depths / BAND).clamp(1e-15, 1)
    return (1 - near).square() / near


def _corrected(transport: Transport, field: Field, t: float, points: Tensor) -> Tensor:
    walls = transport.walls
    depths = walls.depths(points)
    rows, side = ((depths > -BAND) & walls.dirichlet).nonzero().T
    contact = walls.contact(points[rows], side)
    missed = walls.data(t, contact) - field(contact.point)
    if transport.diffusion is None:
        velocity = transport.motion.terms(t, contact.point)
        missed[rows_of((velocity * contact.normal[:, : velocity.shape[1]]).sum(dim=1) >= 0)] = 0
    pull = pull_of(depths[rows, side])
    zeros = torch.zeros_like(points[:, 0])
    total = zeros.index_add(0, rows, pull * missed) / (1 + zeros.index_add(0, rows, pull))
    return field(points) + total
