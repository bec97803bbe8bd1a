"""The architectures that a new network tries. Short trial fits choose among them."""

from dataclasses import replace

import torch
from torch import Tensor

from solver.fitting.data import Data
from solver.methods.collocation import Collocation
from solver.networks.building import Design, built
from solver.networks.mlp import Mlp
from solver.sampling.spectrum import plane_waves
from solver.tensors import TINY, Field

# Some 650 weights in few dimensions: small networks fitted well beat large ones.
WIDTH = 16
ONE_INPUT_WIDTH, PEAK_WIDTH, SPACE_TIME_WIDTH = 10, 12, 12
# Structure on less of the domain than this is a peak or a front, which sines fit badly.
LOCALISED = 0.3
SLOPE_POINTS = 256
DIFFERENCE = 1e-7
# Cosines and sines of more periodic axes than this make a plane wave a hard polynomial.
MAX_FOURIER_AXES = 3
MAX_WAVES = 48


def first_heads(
    draw: Collocation, data: Data, points: Tensor, target: Field, fourier: bool
) -> list[Mlp]:
    """Return untrained heads for data at these points. `target` gives the data's targets."""
    localised = _localised(draw)
    slopes = waves = data.inputs.new_empty(0, data.inputs.shape[1] + 1)
    if not fourier:
        slopes = _slope_rows(draw, data, points, target)
        if draw.box.periodic.any() and not localised:
            waves = plane_waves(target, draw.box, MAX_WAVES, draw.rng)
    heads = []
    designs = _designs(data.inputs.shape[1], localised, len(waves))
    if draw.transport.starts_with_jump and not localised:
        # Sines do well on a jump at first, and then ring.
        designs = [design for design in reversed(designs) if "sin" not in design.activations]
    for design in dict.fromkeys(obeying(draw, design) for design in designs):
        rows = slopes[draw.rng.permutation(len(slopes))[: design.layers[0] // 2]]
        rows = torch.cat([waves, rows]) if design.activations[0] == "sin" else rows
        heads.append(built(design, data.inputs, 1, rows, draw.rng))
    return heads


def _designs(inputs: int, localised: bool, waves: int) -> list[Design]:
    """List the architectures that are worth a trial, the likeliest first."""
    width, depth = (ONE_INPUT_WIDTH, 2) if inputs == 1 else (max(WIDTH, 2 * inputs + 4), 3)
    front = Design((width,) * depth, ("tanh",) * depth, steepness=2)
    if localised:
        # Two layers make a convex distance, and the tail of a softplus turns it into a peak.
        narrow = max(PEAK_WIDTH, inputs + 4) if inputs > 1 else width
        quadric = Design((narrow,) * 3, ("square", "silu", "softplus"), peaked=True)
        return [quadric, Design((width,) * 3, ("silu", "silu", "softplus"), peaked=True), front]
    designs = [
        Design((width,) * 2, ("sin",) * 2, residual=True, steepness=2),
        Design((width,) * 3, ("silu", "silu", "gaussian")),
        front,
    ]
    return [Design((waves + 2,), ("sin",)), *designs] if 0 < waves < MAX_WAVES else designs


def evolving_designs(draw: Collocation) -> list[Design]:
    """List architectures for a head whose weights move with u, and so must span its changes.

    Sines often fit the start best, and then follow the equation worst.
    """
    designs = _designs(len(draw.box.low), _localised(draw), 0)
    return list(dict.fromkeys(obeying(draw, d) for d in designs[0 if _localised(draw) else -1 :]))


def space_time_design(draw: Collocation) -> Design:
    """Return the architecture of a head that takes time as one more input."""
    columns, network = len(draw.box.low), draw.problem.settings.network
    width = SPACE_TIME_WIDTH if columns == 1 else min(max(WIDTH, 2 * columns + 6), 2 * WIDTH)
    if not _localised(draw) or network.layers or network.activation:
        # Sines are the better at the products of features that a wave along many axes is.
        activation = "sin" if draw.box.periodic.sum() > MAX_FOURIER_AXES else "tanh"
        return obeying(draw, Design((width,) * 3, (activation,) * 3, steepness=2))
    # A layer of sines before those of a peak lets its centre move along a curve.
    hidden = ("sin", "square", "silu", "softplus")
    design = obeying(draw, Design((width,) * 4, hidden, steepness=2, peaked=True))
    return replace(design, activations=(*hidden, design.activations[-1]))


def _localised(draw: Collocation) -> bool:
    return draw.adaptive.concentration < LOCALISED and draw.sampling != "zero-set"


def suits_fourier(draw: Collocation, target: Field, size: float) -> bool:
    """Tell whether few axes are periodic, and the target is continuous where their ends meet."""
    box = draw.box
    axes = box.periodic.nonzero()[:, 0].tolist()
    if not 0 < len(axes) <= MAX_FOURIER_AXES:
        return False
    points = draw.uniform(SLOPE_POINTS).points
    for axis in axes:
        before, after = points.clone(), points.clone()
        before[:, axis] = box.high[axis] - DIFFERENCE * box.half[axis]
        after[:, axis] = box.low[axis] + DIFFERENCE * box.half[axis]
        if (target(before) - target(after)).abs().max() > draw.problem.settings.tolerance * size:
            return False
    return True


def obeying(draw: Collocation, design: Design) -> Design:
    """Change a design to what the user has chosen, and give it its output's activation."""
    network = draw.problem.settings.network
    layers = tuple(network.layers or design.layers)
    if network.residual and len(layers) == 1 and network.layers is None:
        layers *= 2
    activations = (design.activations[0],) * (len(layers) - 1) + design.activations[-1:]
    if network.activation is not None:
        activations = (network.activation,) * len(layers)
    output = "softplus" if network.positive else "identity"
    residual = design.residual if network.residual is None else network.residual
    peaked = design.peaked and network.activation is None
    return Design(layers, (*activations, output), residual, design.steepness, peaked)


def _slope_rows(draw: Collocation, data: Data, points: Tensor, target: Field) -> Tensor:
    """Return first-layer rows (n, k + 1) along the target's gradients, each centred on its point.

    In many dimensions, random rows are almost orthogonal to the directions that matter.
    """
    box, rng = draw.box, draw.rng
    points, inputs = points[:SLOPE_POINTS], data.inputs[:SLOPE_POINTS]
    moved = points[:, None] + torch.diag(DIFFERENCE * box.half)
    changes = target(moved.flatten(0, 1)).view(len(points), -1) - target(points)[:, None]
    slopes = (changes / DIFFERENCE).nan_to_num(0.0, 0.0, 0.0).clamp(-1e5, 1e5)
    lengths = slopes.square().sum(dim=1)
    if lengths.max() < TINY:
        return inputs.new_empty(0, inputs.shape[1] + 1)
    rows = rng.choice(lengths.clamp_max(lengths.topk(min(4, len(lengths))).values[-1] + TINY), 64)
    biases = 0.5 * rng.normal(len(rows)) - (slopes[rows] * inputs[rows]).sum(dim=1)
    return torch.cat([slopes[rows], biases[:, None]], dim=1)
