"""A list of array operations, recorded by running Python and torch on placeholders."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from types import EllipsisType
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from solver.errors import NslError

INPUT = "points"


class TooLargeError(NslError):
    """The solution takes more operations than a file may hold."""


class Instruction(NamedTuple):
    """An ONNX operator, the names of its inputs, and its `axis` if it has one."""

    operator: str
    inputs: tuple[str, ...]
    axis: int | None


class Tape:
    """Each constant and each instruction is kept once, under the name of its result."""

    def __init__(self, most_operations: int) -> None:
        self._most = most_operations
        self.points = Value(self, INPUT)
        self.constants: dict[str, NDArray[Any]] = {}
        self.instructions: dict[Instruction, str] = {}
        self._names: dict[tuple[object, ...], str] = {}

    def value(self, operand: "Operand") -> "Value":
        """Make a constant of a number or an array. Plain numbers are float64."""
        if isinstance(operand, Value):
            return operand
        array = np.array(operand.cpu().numpy() if isinstance(operand, Tensor) else operand)
        if isinstance(operand, int):
            array = array.astype(float)
        key = (array.dtype, array.shape, array.tobytes())
        name = self._names.setdefault(key, f"c{len(self._names)}")
        self.constants[name] = array
        return Value(self, name)

    def apply(self, operator: str, *operands: "Operand", axis: int | None = None) -> "Value":
        """Record an operation."""
        if len(self.instructions) >= self._most:
            raise TooLargeError(f"The solution takes more than {self._most} operations.")
        instruction = Instruction(operator, tuple(self.value(o).name for o in operands), axis)
        return Value(self, self.instructions.setdefault(instruction, f"v{len(self.instructions)}"))

    def prune(self, result: str) -> None:
        """Drop what a result does not need. A runtime would warn of it."""
        needed = {result}
        for instruction, name in reversed(self.instructions.items()):
            if name in needed:
                needed.update(instruction.inputs)
        self.instructions = {i: name for i, name in self.instructions.items() if name in needed}
        self.constants = {name: array for name, array in self.constants.items() if name in needed}


class Value:
    """An array that the tape will compute. Its last dimension holds a point's columns.

    It stands in for a tensor in code that keeps to `LIKE_TORCH`, and asks for no shape or value.
    """

    dtype, device = torch.float64, torch.device("cpu")

    def __init__(self, tape: Tape, name: str) -> None:
        self.tape, self.name = tape, name

    def through(self, function: Callable[[Tensor], Tensor]) -> "Value":
        """Record what a function of tensors does."""
        return cast(Value, function(cast(Tensor, self)))

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, arguments: Any, options: Any = None
    ) -> "Value":
        return LIKE_TORCH[function.__name__](*arguments, **(options or {}))

    def __getattr__(self, method: str) -> Callable[..., "Value"]:
        if (name := method.removesuffix("_")) not in LIKE_TORCH:
            raise AttributeError(f"A tape cannot record '{method}'.")
        return partial(LIKE_TORCH[name], self)

    def __getitem__(self, index: tuple[EllipsisType, slice | Tensor]) -> "Value":
        _, part = index
        first = range(part.stop) if isinstance(part, slice) else part.nonzero()[:, 0].tolist()
        return self.columns(first)

    def then(self, operator: str, *others: "Operand", axis: int | None = None) -> "Value":
        """Apply an operator with this as its first input."""
        return self.tape.apply(operator, self, *others, axis=axis)

    def __add__(self, other: "Operand") -> "Value":
        return self.then("Add", other)

    def __sub__(self, other: "Operand") -> "Value":
        return self.then("Sub", other)

    def __rsub__(self, other: float) -> "Value":
        return self.tape.apply("Sub", other, self)

    def __mul__(self, other: "Operand") -> "Value":
        return self.then("Mul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Operand") -> "Value":
        return self.then("Div", other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.tape.apply("Div", other, self)

    def __neg__(self) -> "Value":
        return self.then("Neg")

    def __abs__(self) -> "Value":
        return self.then("Abs")

    def __lt__(self, other: "Operand") -> "Value":
        return self.then("Less", other)

    def __le__(self, other: "Operand") -> "Value":
        return self.then("LessOrEqual", other)

    def __gt__(self, other: "Operand") -> "Value":
        return self.tape.apply("Less", other, self)

    def __ge__(self, other: "Operand") -> "Value":
        return self.tape.apply("LessOrEqual", other, self)

    def choose(self, if_true: "Operand", if_false: "Operand") -> "Value":
        """Select by this condition."""
        return self.then("Where", if_true, if_false)

    def clamp(self, low: "Operand", high: "Operand") -> "Value":
        """Keep within bounds."""
        return self.then("Max", low).then("Min", high)

    def finite_or(self, other: "Operand") -> "Value":
        """Replace infinities and NaN."""
        return (abs(self) < np.inf).choose(self, other)

    def columns(self, indices: Sequence[int]) -> "Value":
        """Pick along the last dimension, and keep that dimension."""
        return self.then("Gather", np.array(indices, dtype=np.int64), axis=-1)

    def sum(self, axis: int = -1) -> "Value":
        """Add along a dimension, which stays with a length of 1."""
        return self.then("ReduceSum", axis=axis)

    def norm(self) -> "Value":
        """Return the length along the last dimension."""
        return (self * self).sum().then("Sqrt")


Operand = Value | Tensor | ArrayLike


def joined(parts: Sequence[Value], axis: int = -1) -> Value:
    """Concatenate arrays whose other dimensions agree."""
    return parts[0].then("Concat", *parts[1:], axis=axis) if len(parts) > 1 else parts[0]


LIKE_TORCH: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(["to", "detach"], lambda x, *_: x),
    "sin": lambda x: x.then("Sin"),
    "cos": lambda x: (x + math.pi / 2).then("Sin"),
    "floor": lambda x: x.then("Floor"),
    "sigmoid": lambda x: x.then("Sigmoid"),
    "log_sigmoid": lambda x: x.then("Min", 0) - ((-abs(x)).then("Exp") + 1).then("Log"),
    "silu": lambda x, inplace: x / ((-x).then("Exp") + 1),
    "exp2": lambda x: (x * math.log(2)).then("Exp"),
    "square": lambda x: x * x,
    "div": Value.__truediv__,
    "add": lambda constant, x, alpha: x * alpha + constant,
    "addcmul": lambda x, y, constant, value: x + y * (constant * value),
    # Without the `Max`, ONNX Runtime folds an earlier scale into the product, rounded to float32.
    "addmm": lambda bias, x, matrix: x.then("Max", -np.inf).then("MatMul", matrix) + bias,
    "cat": lambda parts, dim: joined(parts, axis=dim),
    "pad": lambda x, pad, **_: joined([x, x.columns([0] * pad[1]) * 0]) if pad[1] else x,
}
"""The functions and methods of tensors that a network uses, in the tape's operations."""
