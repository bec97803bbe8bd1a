"""Smooth interpolation of gridded data: a tensor product of cubic Hermite polynomials.

It has a continuous gradient, and is fourth order on smooth data. The slopes at the grid points
are limited as in Fritsch and Carlson's monotone scheme, so steps do not ring, but the limit is
loosened where the curvature keeps its sign, so smooth peaks are not flattened.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

# A cubic stays monotone while its end slopes are within this multiple of its secant.
MONOTONE_SLOPE_RATIO = 3.0
# Numbers handled at a time, which bounds memory and keeps the work in cache.
BLOCK_SIZE = 1 << 18
# Rows: the cubics that weigh the left value, left slope, right value and right slope.
HERMITE = ((1, 0, -3, 2), (0, 1, -2, 1), (0, 0, 3, -2), (0, 0, -1, 1))


class Interpolant:
    """Interpolates values (n1, ..., nd) on rising coordinates, and is constant beyond them."""

    def __init__(self, coordinates: Sequence[Tensor], values: Tensor) -> None:
        self.coordinates = tuple(coordinates)
        self.values = values
        self._on_device: dict[torch.device, tuple[Tensor, ...]] = {}

    @cached_property
    def _jets(self) -> Tensor:
        """(2^d, n1, ..., nd): entry k is differentiated along each axis whose bit k has."""
        jets = self.values.new_empty(2**self.values.ndim, *self.values.shape)
        jets[0] = self.values
        for axis, lines in enumerate(self.coordinates):
            shape = (math.prod(self.values.shape[:axis]), len(lines), -1)
            for known in range(2**axis):
                source, target = jets[known].view(shape), jets[known + 2**axis].view(shape)
                # Split along the longer of the two dimensions that are not differentiated.
                along = 0 if source.shape[0] >= source.shape[2] else 2
                size = max(1, BLOCK_SIZE * source.shape[along] // source.numel())
                blocks = zip(*(torch.split(a, size, along) for a in (source, target)), strict=True)
                for block, slopes in blocks:
                    slopes.copy_(_slopes(lines, block.transpose(0, 1)).transpose(0, 1))
        return jets

    def arrays(self, device: torch.device) -> tuple[Tensor, ...]:
        """Return the flat jets, the offsets (4^d,) of a cell's entries, and the coordinates."""
        if device not in self._on_device:
            offsets = torch.zeros(1, dtype=torch.int64)
            for axis, step in enumerate(self._jets.stride()[1:]):
                slope = 2**axis * self.values.numel()
                offsets = (offsets[:, None] + torch.tensor([0, slope, step, step + slope])).ravel()
            arrays = (self._jets.ravel(), offsets, *self.coordinates)
            self._on_device[device] = tuple(array.to(device) for array in arrays)
        return self._on_device[device]

    def __call__(self, arguments: Sequence[Tensor], orders: Sequence[int]) -> Tensor:
        """Evaluate a derivative of the given orders at arguments of shape (N,) or ()."""
        # Always in float64: coordinates such as map metres leave float32 no digits for a cell.
        stacked = torch.stack(torch.broadcast_tensors(*arguments))  # type: ignore[no-untyped-call]
        flat = stacked.double().reshape(len(orders), -1)
        blocks = torch.split(flat, BLOCK_SIZE // 4 ** len(orders), dim=1)
        values = torch.cat([self._block(block, orders) for block in blocks])
        return values.reshape(stacked.shape[1:]).to(stacked.dtype)

    def _block(self, arguments: Tensor, orders: Sequence[int]) -> Tensor:
        jets, offsets, *coordinates = self.arrays(arguments.device)
        corner = torch.zeros_like(arguments[0], dtype=torch.int64)
        weights = []
        for x, lines, order in zip(arguments, coordinates, orders, strict=True):
            cell = torch.searchsorted(lines, x.detach().contiguous()).sub(1)
            cell = cell.clamp(0, len(lines) - 2)
            corner = corner * len(lines) + cell
            weights.append(_weights(x, lines[cell], lines[cell + 1], order))
        values = jets.take(corner[:, None] + offsets)
        for weight in reversed(weights):
            values = (torch.unflatten(values, 1, (-1, 4)) * weight[:, None]).sum(2)
        return values[:, 0]


class Multilinear:
    """Interpolates values (n1, ..., nd) linearly along each axis, and is constant beyond them."""

    def __init__(self, coordinates: Sequence[Tensor], values: Tensor) -> None:
        self.coordinates, self.values = tuple(coordinates), values

    def __call__(self, arguments: Sequence[Tensor], orders: Sequence[int]) -> Tensor:
        """Evaluate a derivative of the given orders at arguments of shape (N,) or ()."""
        stacked = torch.stack(torch.broadcast_tensors(*arguments))  # type: ignore[no-untyped-call]
        flat = stacked.double().reshape(len(orders), -1)
        corners, weights = torch.zeros_like(flat[:1], dtype=torch.int64), torch.ones_like(flat[:1])
        for x, own, order in zip(flat, self.coordinates, orders, strict=True):
            lines = own.to(x.device)
            cell = torch.searchsorted(lines, x.detach().contiguous()).sub(1)
            cell = cell.clamp(0, len(lines) - 2)
            width = lines[cell + 1] - lines[cell]
            s = (x - lines[cell]) / width
            right = (order == 1) * ((s >= 0) & (s <= 1)) / width if order else s.clamp(0, 1)
            left = -right if order else 1 - right
            corners = torch.cat([corners * len(lines) + cell + side for side in (0, 1)])
            weights = torch.cat([weights * left, weights * right])
        values = (self.values.to(flat.device).take(corners) * weights).sum(dim=0)
        return values.reshape(stacked.shape[1:]).to(stacked.dtype)


def _weights(x: Tensor, left: Tensor, right: Tensor, order: int) -> Tensor:
    """Return (N, 4): a derivative of the four Hermite cubics of each point's cell."""
    width = right - left
    s = ((x - left) / width).clamp(0, 1)
    one = torch.ones_like(s)
    powers = (one, s, s * s, s * s * s)
    monomials = torch.stack([math.perm(p, order) * powers[max(p - order, 0)] for p in range(4)], 1)
    weights = monomials @ x.new_tensor(HERMITE).T * torch.stack([one, width, one, width], 1)
    return weights * (((x >= left) & (x <= right)) / width**order)[:, None] if order else weights


def _slopes(lines: Tensor, values: Tensor) -> Tensor:
    """Return limited slopes along the first dimension of values (n, a, b)."""
    x, values = lines[:, None, None], values.contiguous()
    width = x[1:] - x[:-1]
    secant = (values[1:] - values[:-1]) / width
    if len(x) == 2:
        return secant.expand_as(values)
    # Newton's divided differences give the slopes of the cubics through four points.
    second = (secant[1:] - secant[:-1]) / (x[2:] - x[:-2])
    if len(x) > 3:
        third = _padded((second[1:] - second[:-1]) / (x[3:] - x[:-3]))
        bend = _padded(_minmod(second[:-1], second[1:]))
    else:
        third = bend = torch.zeros_like(secant)
    inner = secant[:-1] + width[:-1] * (second - width[1:] / 2 * (third[:-1] + third[1:]))
    first = secant[:1] - width[0] * (second[:1] - (x[2] - x[0]) * third[:1])
    last = secant[-1:] + width[-1] * (second[-1:] + (x[-1] - x[-3]) * third[-1:])

    secant, width = _padded(secant), _padded(width)
    bound = MONOTONE_SLOPE_RATIO * _minmod(secant[:-1], secant[1:])
    room = _padded(_minmod(bend[:-1], bend[1:])).abs() * (width[:-1] + width[1:])
    slopes = torch.cat([first, inner, last])
    return slopes.clamp(bound.clamp(max=0) - room, bound.clamp(min=0) + room)


def _padded(rows: Tensor) -> Tensor:
    return torch.cat([rows[:1], rows, rows[-1:]])


def _minmod(a: Tensor, b: Tensor) -> Tensor:
    """Return the one nearer to zero, or zero where their signs differ."""
    return a.clamp(b.clamp(max=0), b.clamp(min=0))
