"""A network for many columns, which stays small because noise grows with the number of weights.

Its first layer is linear. It passes on a few columns and the features as they are, and learns sums
of all the columns, which are added one by one as they prove useful.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from solver.expectations.survey import formulas_of
from solver.fitting.noisy import Chain
from solver.networks.building import Design, built, widened
from solver.networks.mlp import Mlp
from solver.networks.network import Network
from solver.problem import Formula, FormulaList, Problem
from solver.problem.box import Box
from solver.problem.formulas import graph
from solver.problem.formulas.formula import ArrayFormulas
from solver.problem.formulas.gradients import gradient
from solver.problem.formulas.graph import Node, apply, constant
from solver.tensors import Random
from solver.transport.random_paths import Time, beside

# So many axes are all passed on, and so many columns if the formulas show no features.
FEW_AXES, SEVERAL_COLUMNS = 6, 20
LAYERS, ACTIVATION = (12, 12), "silu"
# The first learnt sums also take the square and the cube of each axis.
CURVED_SUMS = 2
# Every input is scaled to the deviation of a column that is uniform in [-1, 1].
DEVIATION = 1 / math.sqrt(3)


@dataclass(frozen=True, eq=False)
class Inputs:
    """The unit columns; with `powers`, two Legendre polynomials of each axis; and the features."""

    box: Box
    features: tuple[Node, ...]
    powers: bool = False

    @staticmethod
    def scaled(box: Box, features: Sequence[Node], t: Time, points: Tensor) -> "Inputs":
        """Centre and scale features by their values at some points. Constant ones are dropped."""
        nodes = []
        for node in features:
            values = Formula(node)(t, points)
            if values.std() > 1e-12 * values.abs().max():
                centred = apply("sub", node, constant(float(values.mean())))
                nodes.append(apply("mul", centred, constant(DEVIATION / float(values.std()))))
        return Inputs(box, tuple(nodes))

    def __call__(self, t: Time, points: Tensor) -> Tensor:
        """Return the inputs (N, k), in the points' precision."""
        unit = (points - self.box.centre.to(points)) / self.box.half.to(points)
        x = unit[:, : self.box.dimension * self.powers]
        further = (values[:, None] for values in self._values(t, points))
        return beside(unit, 1.5 * x * x - 0.5, (2.5 * x * x - 1.5) * x, *further)

    def chain(self, t: Time, points: Tensor, dtype: torch.dtype) -> Chain:
        """Return the inputs' gradients along the unit columns."""
        count, d = len(self.box.low), self.box.dimension * self.powers
        x, columns = self.box.to_unit(points)[:, :d], torch.arange(count, device=points.device)
        single = torch.cat([torch.ones_like(points), 3 * x, 7.5 * x * x - 1.5], dim=1)
        slopes = [slope[:, None] * self.box.half for slope in self._slopes(t, points)]
        dense = torch.cat([points.new_empty(len(points), 0, count), *slopes], dim=1)
        dense = dense.nan_to_num(0.0, 0.0, 0.0).to(dtype).contiguous()
        return Chain(torch.cat([columns, columns[:d], columns[:d]]), single.to(dtype), dense)

    def formulas(self) -> FormulaList:
        """Return all but the unit columns, as a file holds them."""
        squares, cubes = [], []
        for axis in range(self.box.dimension * self.powers):
            centred = apply("sub", graph.column(axis), constant(float(self.box.centre[axis])))
            x = apply("div", centred, constant(float(self.box.half[axis])))
            square = apply("mul", x, x)
            squares.append(apply("sub", apply("mul", square, constant(1.5)), constant(0.5)))
            factor = apply("sub", apply("mul", square, constant(2.5)), constant(1.5))
            cubes.append(apply("mul", factor, x))
        return FormulaList(map(Formula, (*squares, *cubes, *self.features)))

    @cached_property
    def _values(self) -> ArrayFormulas:
        return ArrayFormulas(self.features)

    @cached_property
    def _slopes(self) -> ArrayFormulas:
        return ArrayFormulas(gradient(node, len(self.box.low)) for node in self.features)


def passed_columns(problem: Problem, has_features: bool) -> list[int]:
    """Choose the columns that the network sees one by one."""
    count, d = len(problem.domain.names), problem.domain.dimension
    if count <= SEVERAL_COLUMNS and (d <= FEW_AXES or not has_features):
        return list(range(count))
    nodes = graph.ordered(formulas_of(problem))
    named = {int(node.value) for node in nodes if node.operation == "column" and node.value < count}
    walled = {axis for (axis, _), condition in problem.faces.items() if condition is not None}
    passed: set[int] = set()
    for group in (range(d, count), named, walled, range(d if d <= FEW_AXES else 0)):
        if len(passed.union(group)) <= SEVERAL_COLUMNS:
            passed.update(group)
    return sorted(passed)


@dataclass(frozen=True, eq=False)
class Model:
    """u = offset + scale * mlp(inputs). The first layer's first `fixed` rows are not trained."""

    inputs: Inputs
    mlp: Mlp
    fixed: int
    offset: float = 0.0
    scale: float = 1.0

    @staticmethod
    def new(
        problem: Problem, inputs: Inputs, passed: list[int], seen: Tensor, rng: Random
    ) -> "Model":
        """Make a model that is nearly constant, for inputs like those `seen` (N, k)."""
        settings, count, seen = problem.settings.network, len(inputs.box.low), seen.double()
        places = [*passed, *range(count, seen.shape[1])]
        rows = torch.eye(seen.shape[1]).to(seen)[places]
        if not places:
            rows = rng.normal(1, seen.shape[1])
        first = _standardised(rows, seen)
        layers = tuple(settings.layers or LAYERS)
        design = Design(layers, (*[settings.activation or ACTIVATION] * len(layers), "identity"))
        rest = built(design, seen @ first[:, :-1].T + first[:, -1], 1, None, rng)
        mlp = Mlp((first, *rest.weights), ("identity", *rest.activations))
        return Model(inputs, mlp, len(places))

    @property
    def sums(self) -> int:
        """The number of learnt sums."""
        return len(self.mlp.weights[0]) - self.fixed

    @cached_property
    def free(self) -> Tensor:
        """Which weights (P,) are trained."""
        free = torch.ones_like(self.mlp.flat(), dtype=torch.bool)
        first, box = self.mlp.split(free)[0], self.inputs.box
        first[:] = False
        first[self.fixed :, : len(box.low)] = True
        curved = len(box.low) + 2 * box.dimension * self.inputs.powers
        first[self.fixed : self.fixed + CURVED_SUMS, :curved] = True
        return free

    @property
    def size(self) -> int:
        """The number of weights that are trained."""
        return int(self.free.sum())

    def __call__(self, t: Time, points: Tensor) -> Tensor:
        """Return u (N,), in the points' precision."""
        return self.offset + self.scale * self.mlp(self.inputs(t, points), points.dtype)[:, 0]

    def rescaled(self, values: Tensor) -> "Model":
        """Suit the offset and the scale to some values. A model that has learnt keeps its u."""
        offset = float(values.mean())
        scale = float(values.std()) + 1e-6 * abs(offset) or 1.0
        last = self.mlp.weights[-1]
        if (self.offset, self.scale) != (0.0, 1.0):
            last = last * (self.scale / scale)
            last[:, -1] += (self.offset - offset) / scale
        mlp = replace(self.mlp, weights=(*self.mlp.weights[:-1], last))
        return replace(self, mlp=mlp, offset=offset, scale=scale)

    def widened(self, seen: Tensor, rng: Random) -> "Model":
        """Add hidden units that bend at some inputs (n, k), and change no value."""
        first, *others = self.mlp.weights
        rest = Mlp(tuple(others), self.mlp.activations[1:])
        wider = widened(rest, self.mlp.through(0, seen.double()), rng)
        return replace(self, mlp=replace(self.mlp, weights=(first, *wider.weights)))

    def with_powers(self) -> "Model":
        """Add the axes' squares and cubes to the inputs, with weights of 0."""
        if self.inputs.powers:
            return self
        (first, *others), box = self.mlp.weights, self.inputs.box
        zeros = first.new_zeros(len(first), 2 * box.dimension)
        first = torch.cat([first[:, : len(box.low)], zeros, first[:, len(box.low) :]], dim=1)
        mlp = replace(self.mlp, weights=(first, *others))
        return replace(self, inputs=replace(self.inputs, powers=True), mlp=mlp)

    def with_sums(self, seen: Tensor, errors: Tensor, rng: Random) -> "Model":
        """Add learnt sums. The first starts as the one that best explains the errors (N,)."""
        (first, second, *others), seen, box = self.mlp.weights, seen.double(), self.inputs.box
        count, columns = max(1, self.sums // 2), len(box.low)
        rows = torch.nn.functional.pad(rng.normal(count, columns), (0, seen.shape[1] - columns))
        used = columns + 2 * box.dimension * self.inputs.powers * (self.sums < CURVED_SUMS)
        centred = seen[:, :used] - seen[:, :used].mean(dim=0)
        slopes = errors.double() @ centred / centred.square().sum(dim=0).clamp_min(1e-300)
        if slopes.any():
            rows[0, :used] = slopes
        outgoing = 0.02 * rng.normal(len(second), count)
        second = torch.cat([second[:, :-1], outgoing, second[:, -1:]], dim=1)
        first = torch.cat([first, _standardised(rows, seen)])
        return replace(self, mlp=replace(self.mlp, weights=(first, second, *others)))

    def network(self, bounds: tuple[float, float] = (-math.inf, math.inf)) -> Network:
        """Return the same function as a network that can be stored."""
        first, second, *others = self.mlp.weights
        head = self.mlp
        if not self.sums:  # the first layer then only selects, and joins the second
            joined = second[:, :-1] @ first
            joined[:, -1] += second[:, -1]
            head = Mlp((joined, *others), head.activations[1:])
        inputs = self.inputs.formulas() or None
        return Network(self.inputs.box, head, (), False, self.offset, self.scale, bounds, inputs)


def _standardised(rows: Tensor, seen: Tensor) -> Tensor:
    """Return a layer (n, k + 1) of these rows (n, k), whose outputs are centred and scaled."""
    outputs = seen @ rows.T
    factors = DEVIATION / outputs.std(dim=0).clamp_min(1e-12)
    return torch.cat([rows, -outputs.mean(dim=0)[:, None]], dim=1) * factors[:, None]
