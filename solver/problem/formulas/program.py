"""A graph flattened into a list of instructions over registers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solver import work
from solver.problem.formulas.kernels import KERNELS, cost
from solver.problem.formulas.nodes import STEP, TIME, Array, Node, ordered
from solver.problem.formulas.operations import OPERATIONS, SELECTING

# Operations on fewer columns than this are slow unless each column is contiguous.
MIN_STRIDED_COLUMNS = 32


class _Instruction(NamedTuple):
    function: Callable[..., Any]
    sources: tuple[int, ...]
    target: int
    dead: tuple[int, ...]
    """The registers that nothing later reads."""


# The registers that a call fills in.
_POINTS, _TIME, _STEP = range(3)


def _column(index: int) -> Callable[[Tensor], Tensor]:
    # Always a copy, so that no result shares memory with the points.
    return lambda points: points[:, index].clone(memory_format=torch.contiguous_format)


def _columns(first: int, count: int) -> Callable[[Tensor], Tensor]:
    def read(points: Tensor) -> Tensor:
        rows = points.T.narrow(0, first, count)
        return rows if rows.stride(1) == 1 or count >= MIN_STRIDED_COLUMNS else rows.contiguous()

    return read


def _array(data: Array) -> Callable[[Tensor], Tensor]:
    copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(points: Tensor) -> Tensor:
        if (key := (points.dtype, points.device)) not in copies:
            with torch.inference_mode(False):
                copies[key] = torch.tensor(data[..., None], dtype=key[0], device=key[1])
        return copies[key]

    return like


def _to_tensor(value: float, points: Tensor) -> Tensor:
    dtype = torch.bool if isinstance(value, bool) else points.dtype
    return torch.tensor(value, dtype=dtype, device=points.device)


class Program:
    """Evaluates several nodes at once. What depends on no tensor is computed in Python floats."""

    def __init__(self, roots: Sequence[Node], *, tensor_time: bool, tensor_step: bool) -> None:
        self._registers: list[Any] = [None, None, None]
        self._instructions: list[_Instruction] = []
        self._places = {TIME: _TIME, STEP: _STEP}
        self._tensors = {leaf for leaf, on in ((TIME, tensor_time), (STEP, tensor_step)) if on}
        self._converted: dict[Node, int] = {}
        for node in ordered(roots):
            if node not in self._places:
                self._places[node] = self._compile(node)
        self._results = [self._tensor_place(root) for root in roots]
        self._free_temporaries()
        varying = (
            node for node in self._tensors if node.columns or (node.uses_time and tensor_time)
        )
        self._cost = len(self._instructions) + sum(cost(node) - 1 for node in varying)

    def __call__(self, t: float | Tensor, points: Tensor, dt: float | Tensor) -> list[Tensor]:
        """Return a tensor for each root: (*shape, N), so that a scalar goes with any array.

        Where a root is the same at all points, N is 1, or is missing for a scalar.
        """
        work.count("formula", len(points) * self._cost, len(self._instructions))
        registers = self._registers.copy()
        registers[_POINTS], registers[_TIME], registers[_STEP] = points, t, dt
        for function, sources, target, dead in self._instructions:
            registers[target] = function(*[registers[source] for source in sources])
            for place in dead:
                registers[place] = None
        return [registers[place] for place in self._results]

    def _compile(self, node: Node) -> int:
        if node.constant is not None:
            self._registers.append(node.constant)
            return len(self._registers) - 1
        if node.operation == "column":
            self._tensors.add(node)
            return self._emit(_column(int(node.value)), _POINTS)
        if node.operation == "columns":
            self._tensors.add(node)
            return self._emit(_columns(int(node.value), node.size), _POINTS)
        if node.data is not None:
            self._tensors.add(node)
            return self._emit(_array(node.data), _POINTS)
        if node.operation in KERNELS:
            self._tensors.add(node)
            kernel = partial(KERNELS[node.operation], node)
            return self._emit(kernel, *map(self._tensor_place, node.arguments))
        if node.lookup is not None:
            self._tensors.add(node)
            return self._emit(node.lookup, *map(self._tensor_place, node.arguments))
        operation = OPERATIONS[node.operation]
        if self._tensors.isdisjoint(node.arguments):
            return self._emit(operation.scalar, *(self._places[a] for a in node.arguments))
        self._tensors.add(node)
        place = self._places.__getitem__ if operation.mixes else self._tensor_place
        sources = [*map(place, node.arguments)]
        if node.operation in SELECTING and node.arguments[0].data is not None:
            sources[0] = self._emit(Tensor.bool, sources[0])
        return self._emit(operation.on_tensors, *sources)

    def _tensor_place(self, node: Node) -> int:
        if node in self._tensors:
            return self._places[node]
        if node not in self._converted:
            self._converted[node] = self._emit(_to_tensor, self._places[node], _POINTS)
        return self._converted[node]

    def _emit(self, function: Callable[..., Any], *sources: int) -> int:
        self._instructions.append(_Instruction(function, sources, len(self._registers), ()))
        self._registers.append(None)
        return len(self._registers) - 1

    def _free_temporaries(self) -> None:
        read_later = set(self._results)
        for index, instruction in reversed(list(enumerate(self._instructions))):
            dead = tuple(set(instruction.sources) - read_later)
            self._instructions[index] = instruction._replace(dead=dead)
            read_later.update(dead)
