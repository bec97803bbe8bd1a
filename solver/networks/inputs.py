"""A network's further inputs: formulas of the columns, and of time, that a file can hold."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from solver.problem import Formula, FormulaList
from solver.problem.formulas import graph
from solver.problem.formulas.kernels import KERNELS
from solver.problem.formulas.nodes import make

Program = dict[str, list[Any]]
"""`steps`, each an operation with the places of earlier steps, and the places of the `outputs`.

A step that makes, rearranges or reduces an array ends in an object: its `shape` and `start`, and
the `values` of a constant.
"""


def formula_inputs(inputs: FormulaList, times: Tensor | float, points: Tensor) -> Tensor:
    """Evaluate inputs at points (N, columns), and at a time or at times (N,): (N, k)."""
    if has_torch_function((points,)):  # an export's tape reads the formulas itself
        recorded: Tensor = handle_torch_function(formula_inputs, (points,), inputs, times, points)
        return recorded
    return inputs(times, points)


def at_time(formula: Formula, time: float) -> Formula:
    """Put a number in place of `t`."""
    return Formula(graph.substitute(formula.node, {graph.TIME: graph.constant(time)}))


def as_program(inputs: FormulaList) -> Program:
    """Write formulas without tables as JSON."""
    nodes = graph.ordered(formula.node for formula in inputs)
    places = {node: place for place, node in enumerate(nodes)}

    def arguments(node: graph.Node) -> Sequence[Any]:
        if node.operation in (*KERNELS, "columns", "array"):
            layout = {"shape": list(node.shape), "start": int(node.value)}
            values = {} if node.data is None else {"values": node.data.tolist()}
            return [*(places[a] for a in node.arguments), layout | values]
        if node.operation == "column":
            return [int(node.value)]
        return [places[a] for a in node.arguments] if node.constant is None else [node.value]

    steps = [[node.operation, *arguments(node)] for node in nodes]
    return {"steps": steps, "outputs": [places[formula.node] for formula in inputs]}


def from_program(program: Program) -> FormulaList:
    """Read what `as_program` wrote."""
    leaves: dict[str, Any] = {
        "constant": graph.constant,
        "column": graph.column,
        "time": lambda: graph.TIME,
    }
    nodes: list[graph.Node] = []
    for operation, *arguments in program["steps"]:
        if operation in leaves:
            nodes.append(leaves[operation](*arguments))
        elif isinstance(arguments[-1], dict):
            *earlier, layout = arguments
            nodes.append(_array_step(operation, [nodes[place] for place in earlier], layout))
        else:
            nodes.append(graph.apply(operation, *(nodes[place] for place in arguments)))
    return FormulaList(Formula(nodes[place]) for place in program["outputs"])


def _array_step(operation: str, arguments: list[graph.Node], layout: dict[str, Any]) -> graph.Node:
    if operation == "array":
        return graph.array(layout["values"])
    return make(operation, *arguments, value=layout["start"], shape=tuple(layout["shape"]))
