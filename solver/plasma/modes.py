"""Functions of the periodic positions as Fourier series, and a fine mesh to reach them quickly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from solver.problem.box import Box

# Cells of the mesh in the shortest wave, by the number of positions. Linear interpolation then
# misses some 1e-6 of a long wave on a line, and 1e-4 in a plane.
CELLS_PER_WAVE = {1: 256, 2: 32}
MAX_CELLS = {1: 16384, 2: 512}


class Modes:
    """The waves with up to `tops` periods along each position.

    A real function is the sum of `multiplicity * Re(c exp(i waves . (x - low)))`. Mode 0 is its
    mean.
    """

    def __init__(self, box: Box, tops: Sequence[int]) -> None:
        self.box, self.tops, self.dimension = box, tuple(tops), len(tops)
        self.low, self.lengths = box.low[: len(tops)], 2 * box.half[: len(tops)]
        lines = [[*range(top + 1), *range(-top, 0)] for top in tops[:-1]] + [range(tops[-1] + 1)]
        self.numbers = torch.cartesian_prod(
            *(torch.tensor(line, device=box.low.device) for line in lines)
        ).view(-1, len(tops))
        self.waves = 2 * math.pi * self.numbers / self.lengths
        self.multiplicity = 1 + (self.numbers[:, -1] > 0).double()
        squares = self.waves.square().sum(dim=1)
        self.inverse_square = torch.where(squares > 0, 1 / squares, 0.0)
        self.to_field = -1j * self.waves.T * self.inverse_square
        """(d, M): E over the density, mode by mode, from div E = density - its mean."""

    def __len__(self) -> int:
        return len(self.numbers)

    def at(self, positions: Tensor) -> Tensor:
        """Return what multiplies each coefficient at positions (N, d): (N, M), complex."""
        angles = (positions - self.low) @ self.waves.T
        return torch.complex(angles.cos(), angles.sin()) * self.multiplicity

    def places(self, shape: Sequence[int]) -> Tensor:
        """Return where each mode (M,) lies in the flattened `rfftn` of an array of this shape."""
        places = torch.zeros_like(self.numbers[:, 0])
        for size, numbers in zip([*shape[:-1], shape[-1] // 2 + 1], self.numbers.T, strict=True):
            places = places * size + numbers % size
        return places

    def among(self, finer: "Modes", coefficients: Tensor) -> Tensor:
        """Write coefficients (..., M) in modes that reach at least as high."""
        places = self.places([2 * top + 1 for top in finer.tops])
        wider = coefficients.new_zeros(*coefficients.shape[:-1], len(finer))
        return wider.index_copy_(-1, places, coefficients)

    def field_squares(self, density: Tensor) -> Tensor:
        """Return the mean of |E|^2 (...) for densities (..., M)."""
        return density.abs().square() @ (self.multiplicity * self.inverse_square)

    def density_squares(self, density: Tensor) -> Tensor:
        """Return the variance (...) of densities (..., M)."""
        return density[..., 1:].abs().square() @ self.multiplicity[1:]


@dataclass(frozen=True)
class Cells:
    """Where N positions lie on a mesh."""

    first: Tensor  # (N,): the index of the cell's lowest corner
    within: Tensor  # (d, N), from 0 to 1


class Mesh:
    """Takes weights at positions to modes, and modes to E at positions, by linear interpolation.

    Positions (d, N) are counted in cells, and need not be wrapped.
    """

    def __init__(self, modes: Modes, nodes: Sequence[int] = (8, 8)) -> None:
        """A whole number of cells for each of a lattice's `nodes` keeps a uniform plasma so."""
        d = self._dimension = modes.dimension
        wanted = [max(min(CELLS_PER_WAVE[d] * top, MAX_CELLS[d]), 4 * top, 2) for top in modes.tops]
        self._shape = [n * math.ceil(cells / n) for cells, n in zip(wanted, nodes, strict=False)]
        self._modes, self._places = modes, modes.places(self._shape)
        self._counts = modes.low.new_tensor(self._shape)[:, None]
        self.cell = modes.lengths[:, None] / self._counts
        # The interpolation damps each wave by a known factor, which is undone.
        self._sharpen = 1 / torch.sinc(modes.numbers / self._counts.T).square().prod(dim=1)
        self._to_field = modes.to_field * self._sharpen
        self._padded = [count + 1 for count in self._shape]
        corners = [0, 1] if d == 1 else [0, 1, self._padded[1], self._padded[1] + 1]
        self._corners = modes.numbers.new_tensor(corners)[:, None]

    def locate(self, positions: Tensor, copies: int = 1) -> Cells:
        """Find the cells of positions (d, N). Equal shares of them lie on copies of the mesh."""
        whole = positions.floor()
        within = positions - whole
        whole.addcmul_((whole / self._counts).floor_(), self._counts, value=-1)
        first = whole[0] if len(whole) == 1 else whole[1].add_(whole[0], alpha=self._padded[1])
        if copies > 1:
            starts = math.prod(self._padded) * torch.arange(copies, device=first.device)
            first.view(copies, -1).add_(starts[:, None])
        return Cells(first.long(), within)

    def spread(self, cells: Cells, weights: Tensor) -> Tensor:
        """Share weights (B, N / B) among the corners of their cells. Results can be added up."""
        shares = weights.new_empty(len(self._corners), weights.numel())
        shares[0], filled = weights.flatten(), 1
        for axis in reversed(range(self._dimension)):
            lower = shares[:filled]
            lower.sub_(torch.mul(lower, cells.within[axis], out=shares[filled : 2 * filled]))
            filled *= 2
        total = weights.new_zeros(len(weights) * math.prod(self._padded))
        return total.scatter_add_(0, (cells.first + self._corners).view(-1), shares.view(-1))

    def density(self, spread: Tensor) -> Tensor:
        """Return the modes (B, M) of spread masses, per unit of volume. It overwrites them."""
        grid = spread.view(-1, *self._padded)
        for axis, count in enumerate(self._shape, start=1):
            grid.select(axis, 0).add_(grid.select(axis, count))
            grid = grid.narrow(axis, 0, count)
        spectrum: Tensor = torch.fft.rfftn(grid, self._shape).flatten(1)[:, self._places]
        return spectrum * (self._sharpen / self._modes.lengths.prod())

    def tabulate(self, density: Tensor) -> Tensor:
        """Return E on the mesh (d, B, corners of cells), for densities (B, M)."""
        d, half = self._dimension, [*self._shape[:-1], self._shape[-1] // 2 + 1]
        spectrum = density.new_zeros(d, len(density), math.prod(half))
        spectrum[..., self._places] = self._to_field[:, None] * density
        table: Tensor = torch.fft.irfftn(spectrum.view(d, -1, *half), self._shape, norm="forward")
        for axis in range(2, d + 2):
            table = torch.cat([table, table.narrow(axis, 0, 1)], dim=axis)
        return table.flatten(2)

    def read(self, table: Tensor, cells: Cells) -> Tensor:
        """Interpolate each row of a table: (rows, N)."""
        corners = (cells.first + self._corners).view(1, -1).expand(len(table), -1)
        values = table.gather(1, corners).view(len(table), *[2] * self._dimension, -1)
        for within in cells.within:
            values = torch.lerp(values[:, 0], values[:, 1], within)
        return values
