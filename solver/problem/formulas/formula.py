"""Formulas as functions of time and points."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial, reduce

import torch
from torch import Tensor

from solver.problem.formulas import graph
from solver.problem.formulas.branches import gated
from solver.problem.formulas.derivatives import differentiate
from solver.problem.formulas.graph import Node
from solver.problem.formulas.program import Program


class _Compiled:
    """Nodes, and a program for each way in which they have been called."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self._roots = roots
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
    depend on.
    """

    def __init__(self, node: Node) -> None:
        self.node = graph.as_number(node)
        self.constant = node.constant
        self._derivatives: dict[int, Formula] = {}
        super().__init__([self.node])

    def __call__(
        self, t: float | Tensor, points: Tensor, *, dt: float | Tensor | None = None
    ) -> Tensor:
        """Evaluate at `t` (a float or (N,)) and points (N, columns), giving a new tensor (N,)."""
        (values,) = self._run(t, points, dt)
        if values.shape != points.shape[:1] or not self.node.arguments:
            return values.expand(points.shape[0]).clone()
        return values

    def derivative(self, column: int) -> "Formula":
        """Differentiate symbolically with respect to a column. Jumps have derivative 0."""
        if column not in self._derivatives:
            self._derivatives[column] = Formula(differentiate(self.node, graph.column(column)))
        return self._derivatives[column]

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
        super().__init__([formula.node for formula in self._formulas])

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
