"""Downloaded ONNX and pt2 files, read back as the list of operations that they were written from.

`torch.export.load` would unpickle parts of a file. Here only its JSON and its raw numbers are read,
and only the operations that nsl itself writes are carried out.
"""

import io
import json
import math
from collections.abc import Mapping
from functools import partial
from itertools import groupby
from typing import Any, cast
from zipfile import ZipFile

import numpy as np
from torch import Tensor

from app.documents import refusal
from app.queries.checks import snap
from app.queries.results import Results
from solver.names import owner
from solver.networks.network import Network
from solver.problem import compile_problem
from solver.solution import Solution
from solver.solution.export.files import OUTPUT, Player
from solver.solution.export.tape import Instruction, Tape
from solver.transport.step import Transport

DOWNLOAD = "Download the job's network as safetensors instead."
CAUTION = (
    "An ONNX or pt2 file holds neither its problem nor its error estimates. Points are checked "
    f"against the box alone, and values outside 'domain.inside' mean nothing. {DOWNLOAD}"
)
# torch's numbers for the types that a tape holds, and its operators that ONNX names otherwise.
_PT2_TYPES = {5: np.int64, 8: np.float64, 12: np.bool_}
_PT2_OPERATORS = {
    **{f"logical_{name.lower()}": name for name in ("And", "Or", "Not")},
    "minimum": "Min",
    "maximum": "Max",
    "lt": "Less",
    "le": "LessOrEqual",
    "eq": "Equal",
    "to": "Cast",
    "sum": "ReduceSum",
    "cat": "Concat",
    "matmul": "MatMul",
    "index_select": "Gather",
    "take": "Gather",
}


class ProgramResults(Results):
    """The fields at one time. Its `problem` is a stand-in that has the right columns and box."""

    def __init__(self, program: Player, description: Mapping[str, str | bytes]) -> None:
        facts = {key: json.loads(description[key]) for key in ("time", "columns", "low", "high")}
        self.time: float = facts["time"]
        low = [-math.inf if end is None else end for end in facts["low"]]
        high = [math.inf if end is None else end for end in facts["high"]]
        axes = _axes(facts["columns"], low, high)
        names: list[str] = json.loads(description.get("fields", '["u"]'))
        blank = {"equation": {}, "initial": 0}
        fields = {"fields": dict.fromkeys(names, blank)} if "fields" in description else blank
        self.problem = compile_problem(
            {"domain": {"axes": axes}, "time": {"end": self.time or 1}, **fields}
        )
        self._solutions = {}
        for index, name in enumerate(names):
            # At its own time, a network is only ever called.
            network = cast(Network, partial(_column, program, index) if names[1:] else program)
            solution = Solution(
                Transport(self.problem), network, self.time, self.time, network, name
            )
            solution(solution.transport.box.centre[None])  # a foreign program fails here
            self._solutions[name] = solution

    def metrics(self) -> None:
        return None

    def at(self, time: float | None, quantity: str = "u") -> Solution:
        if time is not None and snap(time, [self.time]) != self.time:
            raise refusal("/time", f"This file holds only t = {self.time!r}. {DOWNLOAD}")
        return self._solutions[quantity]


def _column(program: Player, index: int, points: Tensor) -> Tensor:
    values: Tensor = program(points)
    return values[:, index]


def _axes(names: list[str], low: list[float], high: list[float]) -> list[dict[str, Any]]:
    """Declare the columns as axes. Those named x[1], x[2] and so on make one vector."""
    axes: list[dict[str, Any]] = []
    for name, group in groupby(range(len(names)), lambda i: owner(names[i])):
        own = list(group)
        ends = {"min": [repr(low[i]) for i in own], "max": [repr(high[i]) for i in own]}
        if name in names:
            axes.append({"name": name, **{key: each[0] for key, each in ends.items()}})
        else:
            axes.append({"name": name, "size": len(own), **ends})
    return axes


def read_onnx(content: bytes) -> ProgramResults:
    import onnx

    model, tape = onnx.load_from_string(content), Tape(0)
    for tensor in model.graph.initializer:
        # Not `numpy_helper.to_array`, which would open any path that a tensor names.
        dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type)
        tape.constants[tensor.name] = _array(tensor.raw_data, dtype, list(tensor.dims))
    for node in model.graph.node:
        inputs = list(node.input)
        axis = next((each.i for each in node.attribute if each.name == "axis"), None)
        if node.op_type in ("ReduceSum", "Squeeze", "Unsqueeze"):
            axis = int(tape.constants[inputs.pop()][0])
        tape.instructions[Instruction(node.op_type, tuple(inputs), axis)] = node.output[0]
    return ProgramResults(Player(tape, OUTPUT), {p.key: p.value for p in model.metadata_props})


def read_pt2(content: bytes) -> ProgramResults:
    with ZipFile(io.BytesIO(content)) as archive:
        files = {name.partition("/")[2]: archive.read(name) for name in archive.namelist()}
    module, tape = json.loads(files["models/model.json"])["graph_module"], Tape(0)
    stored = json.loads(files["data/weights/model_weights_config.json"])["config"]
    for spec in module["signature"]["input_specs"]:
        if buffer := spec.get("buffer"):
            entry = stored[buffer["buffer_name"]]
            tape.constants[buffer["arg"]["name"]] = _array(
                files[f"data/weights/{entry['path_name']}"],
                _PT2_TYPES[entry["tensor_meta"]["dtype"]],
                [size["as_int"] for size in entry["tensor_meta"]["sizes"]],
            )
    for node in module["graph"]["nodes"]:
        if names := _tensor_names(node["outputs"]):  # the rest are assertions
            tape.instructions[_instruction(node)] = names[0]
    [result] = _tensor_names(module["graph"]["outputs"])
    description = {name.removeprefix("extra/"): text for name, text in files.items()}
    return ProgramResults(Player(tape, result), description)


def _instruction(node: dict[str, Any]) -> Instruction:
    name = node["target"].removeprefix("torch.ops.aten.").partition(".")[0]
    arguments = {entry["name"]: entry["arg"] for entry in node["inputs"]}
    axis = 0 if name in ("take", "cat") else None
    if dim := arguments.get("dim"):
        axis = dim["as_int"] if "as_int" in dim else dim["as_ints"][0]
    inputs = tuple(_tensor_names(list(arguments.values())))
    return Instruction(_PT2_OPERATORS.get(name, name.capitalize()), inputs, axis)


def _tensor_names(arguments: list[dict[str, Any]]) -> list[str]:
    groups = ([a["as_tensor"]] if "as_tensor" in a else a.get("as_tensors", []) for a in arguments)
    return [tensor["name"] for group in groups for tensor in group]


def _array(raw: bytes, dtype: Any, shape: list[int]) -> np.ndarray:
    return np.frombuffer(raw, dtype).reshape(shape).copy()
