"""`Network.__call__`, on a tape."""

import math

import numpy as np

from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.problem.box import OVERHANG, Box
from solver.solution.export.functions import ACTIVATIONS, cos
from solver.solution.export.tape import Value, joined


def network_values(network: Network, points: Value) -> Value:
    """Return u (..., 1) at points (..., columns) in the user's units."""
    box = network.box
    unit = _wrapped(box, to_unit(box, points))
    for stage in network.stages:
        moved = unit + _through(stage, unit) @ np.eye(box.dimension, len(box.half))
        unit = _wrapped(box, moved).clamp(-1 - OVERHANG, 1 + OVERHANG)
    outputs = _through(network.head, _embedded(box, unit) if network.fourier else unit)
    return (outputs * network.scale + network.offset).clamp(*network.bounds)


def to_unit(box: Box, points: Value) -> Value:
    """Shifts last: ONNX Runtime would fold a scale into the next product, rounded to float32."""
    return points / box.half - box.centre / box.half


def _wrapped(box: Box, unit: Value) -> Value:
    if not box.periodic.any():
        return unit
    return unit - ((unit + 1) / 2).then("Floor") * (2 * box.periodic.double())


def _embedded(box: Box, unit: Value) -> Value:
    periodic = np.array(box.domain.periodic)
    plain, turning = (np.flatnonzero(mask).tolist() for mask in (~periodic, periodic))
    parts = [unit.columns(plain)] if plain else []
    if turning:
        angles = unit.columns(turning) * math.pi
        parts += [cos(angles), angles.then("Sin")]
    return joined(parts)


def _through(mlp: Mlp, values: Value) -> Value:
    for layer, (weight, name) in enumerate(zip(mlp.weights, mlp.activations, strict=True)):
        outputs = ACTIVATIONS[name](values @ weight[:, :-1].T + weight[:, -1])
        if mlp.skipped(layer):
            outputs = outputs + values @ np.eye(weight.shape[1] - 1, len(weight))
        values = outputs
    return values
