"""A lattice of phase space with the values of u on it, and a background to measure them from."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from solver.plasma.levels import Discretisation
from solver.problem import Formula
from solver.problem.formulas import graph
from solver.tensors import TINY, Field

# Nodes evaluated at a time.
CHUNK = 1 << 16
# Positions whose initial profile is tried as the background.
CANDIDATES = 23


@dataclass(frozen=True)
class Lattice:
    """The midpoints of equal cells: every one of `places` with every one of `speeds`."""

    through: Tensor  # (B, columns): each row gives the parameters of a copy of the lattice
    places: Tensor  # (P, d)
    speeds: Tensor  # (S, d)
    values: Tensor  # (B, S, P)
    volume: float  # of a cell
    outermost: int  # how many speeds, the first ones, border on those that are left out

    @staticmethod
    def of(grid: Discretisation, u: Field, through: Tensor, negligible: float) -> "Lattice":
        """Leave out the velocities at which u is nowhere above `negligible`."""
        box, counts, shifted = grid.modes.box, grid.counts, grid.shifted
        d = len(counts) // 2
        sizes = 2 * box.half[: 2 * d] / box.half.new_tensor(counts)
        extra = [count // 6 if grid.widened and i >= d else 0 for i, count in enumerate(counts)]
        cells = [
            torch.arange(-more, count + more, dtype=sizes.dtype, device=sizes.device)
            for count, more in zip(counts, extra, strict=True)
        ]
        lines = [box.low[i] + sizes[i] * (n + 0.5 * (i != shifted)) for i, n in enumerate(cells)]
        places, speeds = (
            torch.cartesian_prod(*part).view(-1, d) for part in (lines[:d], lines[d:])
        )
        values = _tabulated(u, through, places, speeds)
        tops = values.amax(dim=(0, 2))
        kept = (tops > negligible) | (tops == tops.max())
        padded = torch.nn.functional.pad(kept.view(*map(len, lines[d:])), (1, 1) * d)
        inner = padded.clone()
        for axis in range(d):
            inner &= padded.roll(1, axis) & padded.roll(-1, axis)
        inner = inner[(slice(1, -1),) * d].flatten()
        outer = (kept & ~inner).nonzero()[:, 0]
        rows = torch.cat([outer, inner.nonzero()[:, 0]])
        volume = float(sizes.prod())
        return Lattice(through, places, speeds[rows], values[:, rows], volume, len(outer))

    def background(self, initial: Formula) -> "Background":
        """Return the multiple of an initial profile that is nearest to u's mean over the places."""
        d, mean = self.places.shape[1], self.values.mean(dim=2, keepdim=True)
        tried = self.places[[i * len(self.places) // CANDIDATES for i in range(CANDIDATES)]]
        profiles = _tabulated(partial(initial, 0.0), self.through, tried, self.speeds)
        factors = mean.mT @ profiles / (profiles.square().sum(dim=1, keepdim=True) + TINY)
        best = int((factors * profiles - mean).square().sum(dim=(0, 1)).argmin())
        nodes = [graph.constant(position) for position in tried[best].tolist()]
        nodes += [graph.column(i) for i in range(self.through.shape[1] - d)]
        if len(self.through) == 1:
            nodes[2 * d :] = map(graph.constant, self.through[0, 2 * d :].tolist())
        profile = graph.substitute(initial.node, {graph.column(i): n for i, n in enumerate(nodes)})
        return Background(Formula(profile), self.volume * factors[:, :, best])


@dataclass(frozen=True)
class Background:
    """The mass of a cell is about `factors` (B, 1) times a formula of velocities and parameters."""

    profile: Formula
    factors: Tensor


def _tabulated(u: Field, through: Tensor, places: Tensor, speeds: Tensor) -> Tensor:
    d, rows = places.shape[1], []
    for some in torch.split(speeds, max(CHUNK // (len(through) * len(places)), 1)):
        points = through[:, None, None].repeat(1, len(some), len(places), 1)
        points[..., :d], points[..., d : 2 * d] = places, some[:, None]
        rows.append(u(points.flatten(0, 2)).nan_to_num(0.0).view(points.shape[:3]))
    return torch.cat(rows, dim=1)
