"""Making heads: the first one, a wider one, and the start of the next span."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from solver.densities.head import OUTPUTS, Head, Kind, Units
from solver.networks.polynomials import Polynomial, Term, up_to
from solver.problem.formulas.formula import ArrayFormula
from solver.problem.formulas.graph import Node, ordered
from solver.problem.formulas.structure import is_affine
from solver.tensors import TINY, Random, affine_fit, rows_of

# Two layers of softplus units and squares, of which the second reads the first, and then ridges.
KINDS: tuple[Kind, ...] = ("softplus", "square", "softplus", "square", "ridge")
FIRST_WIDTHS = (8, 4, 4, 2)
# A head has at most this many ridges for each coordinate. Directions this close count as one.
RIDGES_PER_COORDINATE, PARALLEL = 2, 0.995
# With more parameters than this, the output is only linear in them.
FEW_PARAMETERS = 2


def widths_of(layers: Sequence[int] | None) -> Sequence[int]:
    """Split the widths that a user gives for one or two layers among the kinds of unit."""
    if layers is None:
        return FIRST_WIDTHS
    return [part for n in [*layers, 0][:2] for part in (n - n // 4, n // 4)]


def output_terms(parameters: int, degree: int) -> list[Term]:
    """List the terms of the output's polynomial, which has this degree in time."""
    in_time = [{0: n} for n in range(1, degree + 1)]
    others = up_to(2 if parameters <= FEW_PARAMETERS else 1, range(1, parameters + 1))
    mixed = [{0: 1, i + 1: 1} for i in range(parameters) if degree and parameters <= FEW_PARAMETERS]
    return [*others, *in_time, *mixed]


def ridge_directions(formulas: Iterable[Node], d: int, points: Tensor, z: Tensor) -> Tensor:
    """Return the directions (R, e) of z along which the formulas are not linear.

    These are the affine arguments of their other operations, such as the y of y^3, at particles
    (N, columns). log u mostly bends along the same directions.
    """
    nodes, axes = ordered(formulas), (1 << d) - 1
    affine = {node for node in nodes if node.columns & axes and is_affine(node, d)}
    bent = [node for node in nodes if node not in affine and node.operation not in ("add", "sub")]
    joining = ("join", "rows")
    arguments = [a for n in bent if n.operation not in joining for a in n.arguments if a in affine]
    kept = z.new_zeros(0, z.shape[1])
    for argument in dict.fromkeys(arguments):
        values = ArrayFormula(argument)(0.0, points).reshape(len(z), -1).nan_to_num(0, 0, 0)
        for slope in affine_fit(z, values, torch.ones_like(z[:, 0]))[:, :-1]:
            way = slope / slope.norm()
            if way.isfinite().all() and not ((kept @ way).abs() > PARALLEL).any():
                kept = torch.cat([kept, way[None]])
    return kept[: RIDGES_PER_COORDINATE * z.shape[1]]


def new_head(widths: Sequence[int], ridges: Tensor, parameters: int, rng: Random) -> Head:
    """Make a head that gives 0 and is constant in time, with ridges along directions (R, e)."""
    e = ridges.shape[1]
    head = _random([*widths, len(ridges)], e, e + parameters + 2, rng)
    if len(ridges):
        head.units[-1].weights.zero_()[:, :e] = ridges
    features = head.output.coefficients.shape[1]
    terms = output_terms(parameters, 0)
    return replace(head, output=Polynomial.zero(terms, parameters + 1, features, ridges))


def widened(head: Head, factor: float, rng: Random) -> Head:
    """Add units that leave the head's values as they are."""
    widths = [math.ceil(factor * len(units.weights)) for units in head.units]
    wide = _random(widths, head.dimension, head.inputs, rng)
    places, row = list(range(head.inputs)), head.inputs
    for old, new in zip(head.units, wide.units, strict=True):
        size, width = old.weights.shape
        new.weights[:size] = 0
        new.weights[:size, places[:width]] = old.weights
        starts = range(row, row + len(new), len(new) // OUTPUTS[new.kind])
        places += [start + unit for start in starts for unit in range(size)]
        row += len(new)
    old_output, features = head.output.coefficients, wide.output.coefficients.shape[1]
    coefficients = old_output.new_zeros(len(old_output), features)
    coefficients[:, [*places, *range(row, features)]] = old_output
    return replace(wide, output=replace(head.output, coefficients=coefficients))


def time_terms(head: Head) -> list[int]:
    """List the output's terms that use the time alone, by rising degree."""
    factors, v = head.output.factors, head.inputs - head.dimension - 1
    alone = (factors[:, 0] > 0) & (factors[:, 0] % v == 0) & (factors[:, 1:] == 0).all(dim=1)
    return rows_of(alone).tolist()


def truncation(head: Head, z: Tensor, s: Tensor) -> float:
    """Guess the size of the next term in time at some z and s, from the last two."""
    if len(terms := time_terms(head)) < 2:
        return 0.0
    values = head.features(z, s) @ head.output.coefficients[terms[-2:]].T
    before, last = (values - values.median(dim=0).values).abs().mean(dim=0).tolist()
    return float(last * min(last / (before + TINY), 1.0))


def raised(head: Head) -> Head:
    """Add a degree in time that leaves the head's values as they are."""
    factors, pad = head.output.factors, torch.nn.functional.pad
    factors = pad(factors, (0, 0, 0, 1))
    factors[-1, 0] = (len(time_terms(head)) + 1) * (head.inputs - head.dimension - 1)
    return replace(head, output=Polynomial(factors, pad(head.output.coefficients, (0, 0, 0, 1))))


def frozen(head: Head, degree: int, rng: Random) -> Head:
    """Return a head of this degree in time that stays as the given one is at its span's end."""
    e, parameters = head.dimension, head.inputs - head.dimension - 2
    flat = head.flat()
    *inner, output = head.split(flat)
    for weights in (*inner, output):
        weights[:, head.inputs - 1] += weights[:, e]
        weights[:, e] = 0
    head, terms = head.with_flat(flat), output_terms(parameters, degree)
    s = 2 * rng.uniform(8 * len(terms), parameters + 1) - 1
    at_the_end = head.output(torch.cat([torch.ones_like(s[:, :1]), s[:, 1:]], dim=1))
    return replace(head, output=Polynomial.fitted(terms, s, at_the_end))


def _random(widths: Sequence[int], e: int, inputs: int, rng: Random) -> Head:
    """Draw units whose sums have a variance of about 1, and do not depend on time."""
    units: list[Units] = []
    for place, (kind, width) in enumerate(zip(KINDS, widths, strict=False)):
        read = sum(map(len, units[:2])) if place in (2, 3) else 0
        weights = rng.normal(width, inputs + read)
        weights[:, :e] /= weights[:, :e].norm(dim=1, keepdim=True)
        weights[:, e : inputs - 1] = 0
        weights[:, inputs - 1] *= 1.0 if kind == "softplus" else 0.3
        weights[:, inputs:] *= 0.7 / math.sqrt(max(read, 1))
        units += [Units(kind, weights)] * (width > 0)
    features = inputs + sum(map(len, units)) + e * (e + 1) // 2
    return Head(e, tuple(units), Polynomial.zero([{}], 1, features, units[0].weights))
