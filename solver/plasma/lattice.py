"""A lattice of phase space with the values of u on it, and a background to measure them from."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from solver.networks.box import Box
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

    counts: tuple[int, ...]
    through: Tensor  # (columns,): gives the parameters
    places: Tensor  # (P, d)
    speeds: Tensor  # (S, d)
    values: Tensor  # (S, P)
    volume: float  # of a cell
    outermost: int  # how many speeds, the first ones, border on those that are left out

    @staticmethod
    def of(
        box: Box,
        counts: Sequence[int],
        u: Field,
        through: Tensor,
        negligible: float,
        shifted: int | None,
    ) -> "Lattice":
        """Leave out the velocities at which u is nowhere above `negligible`.

        Along the axis `shifted`, the nodes lie on the cells' lower sides.
        """
        d = len(counts) // 2
        sizes = 2 * box.half[: 2 * d] / box.half.new_tensor(counts)
        lines = [
            box.low[axis]
            + sizes[axis]
            * (torch.arange(count, device=sizes.device).double() + 0.5 * (axis != shifted))
            for axis, count in enumerate(counts)
        ]
        places, speeds = (
            torch.cartesian_prod(*part).view(-1, d) for part in (lines[:d], lines[d:])
        )
        values = _tabulated(u, through, places, speeds)
        tops = values.amax(dim=1)
        kept = (tops > negligible) | (tops == tops.max())
        padded = torch.nn.functional.pad(kept.view(*counts[d:]), (1, 1) * d)
        inner = padded.clone()
        for axis in range(d):
            inner &= padded.roll(1, axis) & padded.roll(-1, axis)
        inner = inner[(slice(1, -1),) * d].flatten()
        outer = (kept & ~inner).nonzero()[:, 0]
        rows = torch.cat([outer, inner.nonzero()[:, 0]])
        volume = float(sizes.prod())
        return Lattice(
            tuple(counts), through, places, speeds[rows], values[rows], volume, len(outer)
        )

    def background(self, initial: Formula) -> Formula:
        """Return the multiple of an initial profile that is nearest to the mean of u over places.

        Its columns are the velocities alone, and its values are masses of cells.
        """
        d, mean = self.places.shape[1], self.values.mean(dim=1)
        tried = self.places[[i * len(self.places) // CANDIDATES for i in range(CANDIDATES)]]
        profiles = _tabulated(lambda z: initial(0.0, z), self.through, tried, self.speeds)
        factors = mean @ profiles / (profiles.square().sum(dim=0) + TINY)
        best = int((factors * profiles - mean[:, None]).square().sum(dim=0).argmin())
        fixed = [*tried[best].tolist(), *self.through[d:].tolist()]
        changes = {graph.column(i): graph.constant(value) for i, value in enumerate(fixed)}
        changes |= {graph.column(d + axis): graph.column(axis) for axis in range(d)}
        factor = graph.constant(self.volume * float(factors[best]))
        return Formula(graph.apply("mul", factor, graph.substitute(initial.node, changes)))


def _tabulated(u: Field, through: Tensor, places: Tensor, speeds: Tensor) -> Tensor:
    d, rows = places.shape[1], []
    for some in speeds.split(max(CHUNK // len(places), 1)):
        points = through.repeat(len(some), len(places), 1)
        points[:, :, :d], points[:, :, d : 2 * d] = places, some[:, None]
        rows.append(u(points.flatten(0, 1)).nan_to_num(0.0).view(len(some), -1))
    return torch.cat(rows)
