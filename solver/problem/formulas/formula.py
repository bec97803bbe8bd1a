"""Formulas as functions of time and points."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial, reduce

import torch
from torch import Tensor

from solver.problem.formulas import arrays, graph
from solver.problem.formulas.branches import gated
from solver.problem.formulas.derivatives import along, differentiate
from solver.problem.formulas.gradients import gradient
from solver.problem.formulas.graph import Node
from solver.problem.formulas.program import Program

# The operations whose result shares its memory with the points, a constant or another result.
_VIEWS = frozenset({"columns", "fill", "entry", "slice", "transpose", "time"})


class _Compiled:
    """Nodes, and a program for each way in which they have been called."""

    def __init__(self, roots: Sequence[Node], computed: Sequence[Node] | None = None) -> None:
        self._roots = computed or roots
        self._programs: dict[tuple[bool, bool, bool], Program] = {}
        self._uses_step = any(root.uses_step for root in roots)
        self.uses_time = any(root.uses_time for root in roots)
        bits = reduce(int.__or__, (root.columns for root in roots), 0)
        self.columns = frozenset(i for i in range(bits.bit_length()) if bits >> i & 1)

    def _run(self, t: float | Tensor, points: Tensor, dt: float | Tensor | None) -> list[Tensor]:
        if dt is None and self._uses_step:
            raise TypeError("this formula needs the keyword dt")
        time, step = (
            value.to(points) if isinstance(value, Tensor) else float(value or 0.0)
            for value in (t, dt)
        )
        recorded = torch.is_grad_enabled() and any(
            isinstance(value, Tensor) and value.requires_grad for value in (points, time, step)
        )
        key = (isinstance(time, Tensor), isinstance(step, Tensor), recorded)
        if key not in self._programs:
            roots = gated(self._roots) if recorded else self._roots
            self._programs[key] = Program(roots, tensor_time=key[0], tensor_step=key[1])
        return self._programs[key](time, points, step)


class Formula(_Compiled):
    """A function of time and of points whose columns are the axes, then the parameters.

    `constant` is its value if it depends on nothing. `uses_time` and `columns` say what it does
    depend on. If `node` was written out from arrays, `computed` may be the quicker original.
    """

    def __init__(self, node: Node, computed: Node | None = None) -> None:
        self.node = graph.as_number(node)
        self.computed = computed or self.node
        self.constant = node.constant
        self._derivatives: dict[int, Formula] = {}
        super().__init__([self.node], [self.computed])

    def __call__(
        self, t: float | Tensor, points: Tensor, *, dt: float | Tensor | None = None
    ) -> Tensor:
        """Evaluate at `t` (a float or (N,)) and points (N, columns), giving a new tensor (N,)."""
        (values,) = self._run(t, points, dt)
        if values.shape != points.shape[:1] or not self.computed.arguments:
            return values.expand(points.shape[0]).clone()
        return values

    def derivative(self, column: int) -> "Formula":
        """Differentiate symbolically with respect to a column. Jumps have derivative 0."""
        if column not in self._derivatives:
            self._derivatives[column] = Formula(differentiate(self.node, graph.column(column)))
        return self._derivatives[column]

    def gradient(self, count: int, first: int = 0) -> "ArrayFormula":
        """Differentiate with respect to `count` columns, at a few times the formula's own cost."""
        return ArrayFormula(gradient(self.node, count, first))

    def along(self, first: int, count: int) -> "Formula":
        """Differentiate along the first `count` columns, in a direction given from `first` on."""
        return Formula(along(self.node, graph.columns(first, count)))

    @staticmethod
    def sum(formulas: Iterable["Formula"]) -> "Formula":
        """Add formulas. The sum of none is 0."""
        return Formula(reduce(partial(graph.apply, "add"), (f.node for f in formulas), graph.ZERO))

    @staticmethod
    def of(value: float) -> "Formula":
        """Make a constant formula."""
        return Formula(graph.constant(value))


class FormulaList(_Compiled):
    """Several formulas evaluated together, so that what they share is computed once."""

    def __init__(self, formulas: Iterable[Formula]) -> None:
        self._formulas = tuple(formulas)
        super().__init__([f.node for f in self._formulas], [f.computed for f in self._formulas])

    @cached_property
    def constant(self) -> tuple[float, ...] | None:
        """The values, if every formula is constant."""
        values = tuple(f.constant for f in self._formulas if f.constant is not None)
        return values if len(values) == len(self) else None

    def __call__(
        self, t: float | Tensor, points: Tensor, *, dt: float | Tensor | None = None
    ) -> Tensor:
        """Evaluate at `t` (a float or (N,)) and points (N, columns), giving a new tensor (N, k)."""
        if not self._formulas:
            return points.new_empty(points.shape[0], 0)
        return torch.stack([v.expand(points.shape[0]) for v in self._run(t, points, dt)], dim=1)

    def __len__(self) -> int:
        return len(self._formulas)

    def __getitem__(self, index: int) -> Formula:
        return self._formulas[index]

    def __iter__(self) -> Iterator[Formula]:
        return iter(self._formulas)


class ArrayFormulas(_Compiled):
    """Formulas of any shapes evaluated together, so that what they share is computed once."""

    def __init__(self, nodes: Iterable[Node]) -> None:
        super().__init__([graph.as_number(node) for node in nodes])

    def __call__(self, t: float | Tensor, points: Tensor) -> list[Tensor]:
        """Give a new tensor (N, *shape) for each formula."""
        return self.evaluate(t, points, len(points))

    def evaluate(self, t: float | Tensor, points: Tensor, rows: int) -> list[Tensor]:
        """Evaluate, giving `rows` rows to what is the same at all points.

        In memory the points run fastest, which is also the quickest layout for `points`.
        """
        results = []
        for node, values in zip(self._roots, self._run(t, points, None), strict=True):
            same = values.shape[-1:] in ((), (1,))
            full = values.expand(*node.shape, rows) if same else values
            results.append(
                (full.clone() if same or node.operation in _VIEWS else full).movedim(-1, 0)
            )
        return results


class ArrayFormula:
    """A vector or a matrix that is a function of time and points. `values` are set if constant."""

    def __init__(self, node: Node) -> None:
        self.node = graph.as_number(node)
        self.shape, self.values = node.shape, node.values
        self._compiled = ArrayFormulas([node])
        self.columns, self.uses_time = self._compiled.columns, self._compiled.uses_time

    def __call__(self, t: float | Tensor, points: Tensor) -> Tensor:
        """Evaluate at `t` (a float or (N,)) and points (N, columns): a new tensor (N, *shape)."""
        return self._compiled(t, points)[0]

    def compact(self, t: float | Tensor, points: Tensor) -> Tensor:
        """Evaluate, with 1 in place of N if the values are the same at all points."""
        return self._compiled.evaluate(t, points, rows=1)[0]

    def __getitem__(self, index: int) -> Formula:
        """Return an entry of a vector, from 0."""
        return Formula(arrays.entry(self.node, range(self.shape[0])[index]))

    def derivative(self, column: int) -> "ArrayFormula":
        """Differentiate every entry with respect to a column."""
        return ArrayFormula(differentiate(self.node, graph.column(column)))

    def along(self, first: int, count: int) -> "ArrayFormula":
        """Differentiate along the first `count` columns, in a direction given from `first` on."""
        return ArrayFormula(along(self.node, graph.columns(first, count)))
