"""Activation functions, each in a differentiable form and in the fit's in-place form."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

# Through `sigmoid` and `exp2`, tanh and exp take a fraction of the time of torch's own on a CPU.
LOG2_E = math.log2(math.e)
_aten = torch.ops.aten


@dataclass(frozen=True)
class Activation:
    """`forward(z, out)` fills `out`, and leaves in `z` what `backward(delta, z)` needs.

    `backward` multiplies `delta` by the slope. `reach` is the size of input that it bends over.
    """

    plain: Callable[[Tensor], Tensor]
    forward: Callable[[Tensor, Tensor], object]
    backward: Callable[[Tensor, Tensor], object]
    reach: float = 1.0


def _tanh(z: Tensor) -> Tensor:
    return 2 * torch.sigmoid(2 * z) - 1


def _gaussian(z: Tensor, out: Tensor) -> None:
    torch.addcmul(z.new_zeros(()), z, z, value=-LOG2_E, out=out).exp2_()
    z.mul_(out)


def _hat(z: Tensor, out: Tensor) -> None:
    """The paper's regularised hat, exp(-12 tanh(z^2 / 2))."""
    bend = _tanh(z * z / 2)
    torch.exp2(-12 * LOG2_E * bend, out=out)
    z.mul_(out).mul_(12 * (bend * bend - 1))


ACTIVATIONS = {
    "identity": Activation(lambda z: z, lambda z, out: out.copy_(z), lambda delta, z: delta),
    "tanh": Activation(
        _tanh,
        lambda z, out: torch.add(z.new_full((), -1), z.mul_(2).sigmoid_(), alpha=2, out=out),
        lambda delta, z: _aten.sigmoid_backward.grad_input(delta, z, grad_input=delta).mul_(4),
    ),
    "sin": Activation(
        torch.sin, lambda z, out: torch.sin(z, out=out), lambda delta, z: delta.mul_(z.cos_())
    ),
    "hat": Activation(
        lambda z: torch.exp2(-12 * LOG2_E * _tanh(z * z / 2)),
        _hat,
        lambda delta, z: delta.mul_(z),
        reach=0.4,
    ),
    "silu": Activation(
        functional.silu,
        lambda z, out: _aten.silu.out(z, out=out),
        lambda delta, z: _aten.silu_backward.grad_input(delta, z, grad_input=delta),
    ),
    "gaussian": Activation(
        lambda z: torch.exp2(-LOG2_E * z * z),
        _gaussian,
        lambda delta, z: torch.addcmul(z.new_zeros(()), delta, z, value=-2, out=delta),
    ),
    "square": Activation(
        torch.square,
        lambda z, out: torch.mul(z, z, out=out),
        lambda delta, z: torch.addcmul(z.new_zeros(()), delta, z, value=2, out=delta),
    ),
    "softplus": Activation(
        lambda z: -functional.logsigmoid(-z),
        lambda z, out: torch.neg(functional.logsigmoid(-z), out=out),
        lambda delta, z: delta.mul_(z.sigmoid_()),
    ),
}
