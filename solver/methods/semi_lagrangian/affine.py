"""Affine warm starts: the previous network, moved by an affine fit of the feet."""

from dataclasses import replace

import torch
from torch import Tensor

from solver.methods.collocation import Collocation
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.tensors import affine_fit
from solver.transport.step import Transport

POINTS = 512
# A map is affine if it is fitted to this many tolerances of the characteristics.
EXACT = 100
# An affine stage that cannot merge with the one before is still merged once there are this many.
MAX_STAGES = 64
# A flow is tested for being affine at this share of the run, at which no period is likely to end.
ODD_SHARE = 0.382


def is_affine(transport: Transport) -> bool:
    """Tell whether the flow moves points by an affine map."""
    return exact_stage(transport, 0.0, ODD_SHARE * transport.problem.end) is not None


def exact_stage(transport: Transport, start: float, stop: float) -> Mlp | None:
    """Return the affine stage that takes points at `stop` to their feet at `start`, if any does."""
    box, motion = transport.box, transport.motion
    points = box.domain.sample(32 + 4 * len(box.low), 0, box.low.device)
    feet = motion.trace(points, stop, start, None, coarse=True).points
    unit, moves = box.to_unit(points), ((feet - points) / box.half)[:, : box.dimension]
    stage = Mlp((affine_fit(unit, moves, torch.ones_like(unit[:, 0])),), ("identity",))
    missed = (stage(unit) - moves).abs().max() / moves.abs().max().clamp_min(1)
    return stage if missed < EXACT * motion.tolerance else None


def with_stage(draw: Collocation, network: Network, stage: Mlp) -> Network:
    """Put an affine stage in front of a network. It merges with one that is there, if it can."""
    appended = replace(network, stages=(stage, *network.stages))
    if not network.stages or network.stages[0].layers:
        return appended
    (new,), (old,) = stage.weights, network.stages[0].weights
    both = Mlp((new + old + old[:, : len(new)] @ new,), ("identity",))
    merged = replace(network, stages=(both, *network.stages[1:]))
    points = draw.adaptive.draw(POINTS, None, draw.rng).points
    change = (merged(points) - appended(points)).abs().max()
    same = change <= 0.05 * draw.problem.settings.tolerance * abs(network.scale)
    return merged if same or len(network.stages) >= MAX_STAGES else appended


def warm_starts(draw: Collocation, network: Network, start: float, stop: float) -> list[Network]:
    """Return the network moved along the flow as far as an affine map can, and as it is.

    A shift along periodic axes becomes a stage. The rest is folded into the head's first layer.
    """
    box, moved = draw.box, network
    if not network.scale:
        return []
    points = draw.adaptive.draw(2 * POINTS, None, draw.rng).points
    feet = draw.transport.motion.trace(points, stop, start, None, coarse=True).points
    stage = exact_stage(draw.transport, start, stop) if box.periodic.any() else None
    if stage is not None:
        shift = stage.weights[0] * box.periodic[: box.dimension, None]
        if shift[:, : box.dimension].abs().max() < 1e-9:
            shift[:, : box.dimension] = 0
            moved = with_stage(draw, network, replace(stage, weights=(shift,)))
    inside = ~draw.transport.walls.outside(feet)
    if inside.sum() > 4 * len(box.low):
        here = moved.features(points[inside])
        there = _nearest_images(network, here, network.features(feet[inside]))
        moved = replace(
            moved, head=moved.head.after(affine_fit(here, there, torch.ones_like(here[:, 0])))
        )
    return [moved, network]


def _nearest_images(network: Network, here: Tensor, there: Tensor) -> Tensor:
    return there if network.fourier else here + network.box.wrap(there - here)
