"""Each activation's value and first three derivatives, computed only as far as they are read."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from solver.networks.activations import ACTIVATIONS


def _identity(z: Tensor) -> Iterator[Tensor]:
    yield from (z, z.new_ones(()), z.new_zeros(()), z.new_zeros(()))


def _square(z: Tensor) -> Iterator[Tensor]:
    yield from (z * z, 2 * z, z.new_full((), 2), z.new_zeros(()))


def _sin(z: Tensor) -> Iterator[Tensor]:
    yield (value := z.sin())
    yield (slope := z.cos())
    yield -value
    yield -slope


def _tanh(z: Tensor) -> Iterator[Tensor]:
    yield (value := ACTIVATIONS["tanh"].plain(z))
    yield (slope := 1 - value * value)
    yield -2 * value * slope
    yield slope * (4 - 6 * slope)


def _softplus(z: Tensor) -> Iterator[Tensor]:
    yield ACTIVATIONS["softplus"].plain(z)
    yield (step := z.sigmoid())
    yield (bump := step * (1 - step))
    yield bump * (1 - 2 * step)


def _silu(z: Tensor) -> Iterator[Tensor]:
    step = z.sigmoid()
    yield z * step
    bump = step * (1 - step)
    yield torch.addcmul(step, z, bump)
    lean = 1 - 2 * step
    yield bump * (2 + z * lean)
    yield bump * (3 * lean + z * (1 - 6 * bump))


def _gaussian(z: Tensor) -> Iterator[Tensor]:
    yield (value := ACTIVATIONS["gaussian"].plain(z))
    yield (slope := -2 * z * value)
    yield (bend := -2 * torch.addcmul(value, z, slope))
    yield -2 * (2 * slope + z * bend)


def _hat(z: Tensor) -> Iterator[Tensor]:
    """The chain rule for exp(g), with g = -12 tanh(z^2 / 2)."""
    yield (value := ACTIVATIONS["hat"].plain(z))
    _, first, second, third = _tanh(z * z / 2)
    g1 = -12 * z * first
    yield value * g1
    g2 = -12 * (first + z * z * second)
    yield value * (g2 + g1 * g1)
    yield value * (-12 * z * (3 * second + z * z * third) + g1 * (3 * g2 + g1 * g1))


DERIVATIVES: dict[str, Callable[[Tensor], Iterator[Tensor]]] = {
    "identity": _identity,
    "tanh": _tanh,
    "sin": _sin,
    "hat": _hat,
    "silu": _silu,
    "gaussian": _gaussian,
    "square": _square,
    "softplus": _softplus,
}
