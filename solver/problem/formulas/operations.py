"""Every operation that a formula can run, on Python floats and on tensors."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Operation:
    """One operation in its two forms."""

    on_floats: Callable[..., float]
    on_tensors: Callable[..., Tensor]
    mixes: bool = False
    """Whether `on_tensors` also takes a float beside a tensor."""

    def scalar(self, *arguments: float) -> float:
        """Apply to floats, giving infinity or NaN as tensors do where Python would raise."""
        try:
            return self.on_floats(*arguments)
        except (ArithmeticError, ValueError):
            return float(self.on_tensors(*torch.tensor(arguments, dtype=torch.float64)))


def _gate(needed: Tensor, value: Tensor) -> Tensor:
    return torch.where(needed, value, value.detach())


_SAME_NAME = "sin cos tan asin acos atan atan2 sinh cosh tanh exp log sqrt erf erfc"

OPERATIONS: dict[str, Operation] = {
    **{
        name: Operation(getattr(operator, name), getattr(operator, name), mixes=True)
        for name in ("add", "sub", "mul", "neg", "lt", "le", "eq", "ne")
    },
    **{name: Operation(getattr(math, name), getattr(torch, name)) for name in _SAME_NAME.split()},
    "div": Operation(operator.truediv, torch.div),
    "pow": Operation(math.pow, torch.pow),
    "mod": Operation(operator.mod, torch.remainder),
    "abs": Operation(abs, torch.abs),
    "sign": Operation(lambda a: float((a > 0) - (a < 0)), torch.sign),
    "floor": Operation(lambda a: float(math.floor(a)), torch.floor),
    "min": Operation(lambda a, b: b if math.isnan(b) else min(a, b), torch.minimum),
    "max": Operation(lambda a, b: b if math.isnan(b) else max(a, b), torch.maximum),
    "and": Operation(lambda a, b: bool(a and b), torch.logical_and),
    "or": Operation(lambda a, b: bool(a or b), torch.logical_or),
    "not": Operation(operator.not_, torch.logical_not),
    "where": Operation(lambda condition, a, b: a if condition else b, torch.where),
    # The identity, which lets gradients through only where its first argument holds.
    "gate": Operation(lambda _, value: value, _gate),
}

COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
CONNECTIVES = frozenset({"and", "or", "not"})
# Those whose first argument is a condition.
SELECTING = frozenset({"where", "gate"})
COMMUTATIVE = frozenset({"add", "mul", "eq", "ne", "and", "or"})

# The functions that users may call, with their number of arguments. None is two or more.
FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys([*_SAME_NAME.split(), "abs", "sign", "floor"], 1),
    "atan2": 2,
    "mod": 2,
    "where": 3,
    "min": None,
    "max": None,
}
