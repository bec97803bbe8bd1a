"""The functions of formulas, on a tape.

ONNX Runtime has `Tan`, `Atan`, `Erf` and others in float32 only, and older releases
`Cos` too. So they are built here from those that it has in float64.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial

from solver.solution.export.tape import Value

# Its square is still finite.
HUGE = 1e150
# The first guess is within 0.08, and each step cubes the error.
ANGLE_STEPS = 3
# With this degree erfc has a relative error of 1e-13 or less.
ERFC_DEGREE = 24


def polynomial(x: Value, coefficients: Sequence[float] | Sequence[np.ndarray]) -> Value:
    """Evaluate by Horner's rule. The constant term comes first."""
    total = x.tape.value(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _atan2(y: Value, x: Value) -> Value:
    x, y = x.clamp(-HUGE, HUGE), y.clamp(-HUGE, HUGE)
    x = (abs(x) + abs(y) <= 0).choose(1, x)
    size = abs(x) + abs(y)
    x, y = x / size, y / size
    angle = (y < 0).choose(-math.pi / 2, math.pi / 2) * (1 - x)
    radius = (x * x + y * y).then("Sqrt")
    for _ in range(ANGLE_STEPS):
        angle = angle + (y * angle.cos() - x * angle.sin()) / radius
    return angle


def _other_leg(x: Value) -> Value:
    return ((1 - x) * (x + 1)).then("Sqrt")


@cache
def _erfc_series() -> list[float]:
    """log(erfcx(z) / s) is smooth in 2s - 1, where s = 2 / (2 + z), for all z from 0 up."""

    def exact(y: np.ndarray) -> np.ndarray:
        s = torch.from_numpy((y + 1) / 2)
        return torch.log(torch.special.erfcx(2 / s - 2) / s).numpy()

    series = Chebyshev.interpolate(exact, ERFC_DEGREE).convert(kind=Polynomial)
    return [float(coefficient) for coefficient in series.coef]


def _erfc(x: Value) -> Value:
    s = 2 / (abs(x) + 2)
    tail = s * (polynomial(s * 2 - 1, _erfc_series()) - x * x).then("Exp")
    return (x < 0).choose(2 - tail, tail)


def _cosh(x: Value) -> Value:
    return (x.then("Exp") + (-x).then("Exp")) / 2


def _plain(name: str, first: Value, *others: Value) -> Value:
    return first.then(name, *others)


_SAME_NAME = "add sub mul div neg pow abs sign floor min max sqrt exp log sin tanh and or not where"

FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_plain, name.capitalize()) for name in _SAME_NAME.split()},
    "lt": operator.lt,
    "le": operator.le,
    "eq": partial(_plain, "Equal"),
    "ne": lambda a, b: a.then("Equal", b).then("Not"),
    "mod": lambda a, b: a - (a / b).then("Floor") * b,
    "cos": lambda x: x.cos(),
    "tan": lambda x: x.sin() / x.cos(),
    "asin": lambda x: _atan2(x, _other_leg(x)),
    "acos": lambda x: _atan2(_other_leg(x), x),
    "atan": lambda x: _atan2(x, x.tape.value(1)),
    "atan2": _atan2,
    "sinh": lambda x: x.then("Tanh") * _cosh(x),
    "cosh": _cosh,
    "erf": lambda x: 1 - _erfc(x),
    "erfc": _erfc,
}
