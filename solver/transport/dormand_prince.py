"""One step of the Runge-Kutta pair of Dormand and Prince, with a length for each point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from solver import work

Rate = Callable[[Tensor, Tensor], Tensor]
"""The derivative (N, n) at times (N,) and states (N, n)."""

_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_DENSE = (
    -12715105075 / 11282082432,
    0.0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)


@dataclass(frozen=True)
class Stride:
    """A step from `start` to `end`, both (N, n), of fifth order."""

    start: Tensor
    end: Tensor
    length: Tensor  # (N, 1)
    slopes: Tensor  # (7, N, n)

    def error(self) -> Tensor:
        """Return the difference (N, n) from the fourth-order result."""
        return self.length * _combined(_ERROR, self.slopes)

    def path(self, rows: Tensor) -> Callable[[Tensor | float], Tensor]:
        """Return the states of some rows as a function of the fraction (n, 1) of the step."""
        start, slopes = self.start[rows], self.slopes[:, rows] * self.length[rows]
        chord = self.end[rows] - start
        first = slopes[0] - chord
        second, third = chord - slopes[-1] - first, _combined(_DENSE, slopes)
        return lambda s: start + s * (chord + (1 - s) * (first + s * (second + (1 - s) * third)))


def stride(rate: Rate, t: Tensor, start: Tensor, length: Tensor) -> Stride:
    """Step from times t (N,) by signed lengths (N,)."""
    work.count("stride", len(start) * (start.shape[1] + 4))
    slopes = start.new_empty(7, *start.shape)
    slopes[0] = rate(t, start)
    lengths = length[:, None].expand_as(start).contiguous()
    for count, (node, shares) in enumerate(zip(_NODES, _STAGES, strict=True), start=1):
        state = torch.addcmul(start, lengths, _combined(shares, slopes))
        slopes[count] = rate(torch.add(t, length, alpha=node), state)
    return Stride(start, state, length[:, None], slopes)


def _combined(shares: tuple[float, ...], slopes: Tensor) -> Tensor:
    total = _on(slopes.device, shares) @ slopes[: len(shares)].flatten(1)
    return total.view(slopes.shape[1:])


@cache
def _on(device: torch.device, shares: tuple[float, ...]) -> Tensor:
    return torch.tensor(shares, dtype=torch.float64, device=device)
