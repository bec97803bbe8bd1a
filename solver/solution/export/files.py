"""A tape as an ONNX model, and as a `torch.export` program."""

import io
import json
import math
import threading
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from solver.solution.densities.solution import DensitySolution
from solver.solution.evaluation import Solution
from solver.solution.export.boundary import BoundaryTerm
from solver.solution.export.density import density_values
from solver.solution.export.tape import INPUT, Tape, Value, joined
from solver.solution.strong import enforced

Exported = Solution | DensitySolution

OUTPUT = "values"
# Those of ONNX 1.12, from 2022, so that runtimes of some age load the file.
OPSET, IR_VERSION = 17, 8
# `torch.export` takes some milliseconds for each operation, and ONNX some microseconds. Only huge
# boundary formulas come near either limit.
MAX_ONNX_OPERATIONS, MAX_PT2_OPERATIONS = 100_000, 8000
# These take their axis as an input, not as an attribute.
_AXIS_AS_INPUT = frozenset({"ReduceSum", "Squeeze", "Unsqueeze"})
# `torch.export` keeps global state while it traces.
_EXPORT_LOCK = threading.Lock()

_SAME_NAME = "Add Sub Mul Div Neg Pow Abs Sign Floor Sqrt Exp Log Sin Tanh Sigmoid Where MatMul"
_IN_TORCH: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name.lower()) for name in _SAME_NAME.split()},
    **{name: getattr(torch, f"logical_{name.lower()}") for name in ("And", "Or", "Not")},
    "Min": torch.minimum,
    "Max": torch.maximum,
    "Less": torch.lt,
    "LessOrEqual": torch.le,
    "Equal": torch.eq,
    "Cast": Tensor.long,
    "Squeeze": torch.squeeze,
    "Unsqueeze": torch.unsqueeze,
    "ReduceSum": lambda x, dim: x.sum(dim, keepdim=True),
    "Concat": lambda *parts, dim: torch.cat(parts, dim),
    "Gather": lambda x, index, dim: x.index_select(dim, index) if dim else x.take(index),
}


def as_onnx(solution: Exported, *others: Exported) -> bytes:
    """Return a model from `points` (N, columns) to `values` (N,), both float64.

    With `others`, which are further fields, the values are (N, fields).
    """
    from onnx import TensorProto, helper, numpy_helper

    tape, result = recorded(solution, MAX_ONNX_OPERATIONS, others)
    nodes = []
    for (operator, inputs, axis), name in tape.instructions.items():
        node = helper.make_node(operator, inputs, [OUTPUT if name == result else name])
        if operator in _AXIS_AS_INPUT:
            node.input.append(tape.value(np.array([axis], dtype=np.int64)).name)
        elif operator == "Cast":
            node.attribute.append(helper.make_attribute("to", TensorProto.INT64))
        elif axis is not None:
            node.attribute.append(helper.make_attribute("axis", axis))
        nodes.append(node)
    columns = len(solution.problem.domain.names)
    shape: list[str | int] = ["rows", 1 + len(others)] if others else ["rows"]
    graph = helper.make_graph(
        nodes,
        "solution",
        [helper.make_tensor_value_info(INPUT, TensorProto.DOUBLE, ["rows", columns])],
        [helper.make_tensor_value_info(OUTPUT, TensorProto.DOUBLE, shape)],
        [numpy_helper.from_array(array, name) for name, array in tape.constants.items()],
    )
    opsets = [helper.make_opsetid("", OPSET)]
    model = helper.make_model(
        graph, producer_name="nsl", ir_version=IR_VERSION, opset_imports=opsets
    )
    helper.set_model_props(model, _description(solution, others))
    return bytes(model.SerializeToString())


def as_pt2(solution: Exported, *others: Exported) -> bytes:
    """Return a program with the input and the output of `as_onnx`."""
    module, file = Player(*recorded(solution, MAX_PT2_OPERATIONS, others)), io.BytesIO()
    example = torch.zeros(2, len(solution.problem.domain.names), dtype=torch.float64)
    with _EXPORT_LOCK:
        shapes = ({0: torch.export.Dim("rows")},)
        program = torch.export.export(module, (example,), dynamic_shapes=shapes)
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # it would tell the paths on this machine
        torch.export.save(program, file, extra_files=_description(solution, others))
    return file.getvalue()


def recorded(
    solution: Exported, most_operations: int, others: Sequence[Exported] = ()
) -> tuple[Tape, str]:
    """Return the tape of a saved time, and the name of its result."""
    tape = Tape(most_operations)
    values = joined([_values(each, tape.points) for each in (solution, *others)])
    tape.prune(result := (values if others else values.then("Squeeze", axis=1)).name)
    return tape, result


def _values(solution: Exported, points: Value) -> Value:
    if isinstance(solution, DensitySolution):
        return density_values(solution, points)
    values = points.through((network := solution.network).forward)
    if enforced(solution.transport, network, solution.time) is not network:
        return values + BoundaryTerm(solution)(points)
    return values


def _description(solution: Exported, others: Sequence[Exported]) -> dict[str, str]:
    domain = solution.problem.domain
    # JSON has no infinity, so an open end is null.
    low, high = (
        [None if math.isinf(end) else end for end in ends] for ends in (domain.low, domain.high)
    )
    facts = {"time": solution.time, "columns": domain.names, "low": low, "high": high}
    if (names := [each.quantity for each in (solution, *others)]) != ["u"]:
        facts["fields"] = names
    return {key: json.dumps(fact) for key, fact in facts.items()}


class Player(torch.nn.Module):
    """Runs a tape in torch."""

    def __init__(self, tape: Tape, result: str) -> None:
        super().__init__()
        self._tape, self._result = tape, result
        for name, array in tape.constants.items():
            self.register_buffer(name, torch.from_numpy(array).contiguous())

    def forward(self, points: Tensor) -> Tensor:
        values = {INPUT: points, **dict(self.named_buffers())}
        for (operator, inputs, axis), name in self._tape.instructions.items():
            options = {} if axis is None else {"dim": axis}
            values[name] = _IN_TORCH[operator](*(values[i] for i in inputs), **options)
        return values[self._result]
