"""The density as an integral of u, on a lattice of phase space that moves with the flow.

The flow keeps volume and u, so a node keeps its weight in every integral. One pass over the nodes
then gives a step's density, however far back u was last known.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from solver.cores import mapped
from solver.plasma.lattice import Lattice
from solver.plasma.modes import Mesh, Modes
from solver.problem import Formula
from solver.tensors import Field

Poisson = Callable[[Tensor], Tensor]
"""From the modes (M,) of a density to those of the Laplacian of its potential, with its mean."""

# Nodes moved at a time. With fewer the calls cost most, and with more the cache overflows.
CHUNK = 1 << 17
# Steps between looks at the clock, and at what has left the velocity box.
LOOK_EVERY = 8
# A background helps while it leaves less than this share of u.
HELPFUL = 0.7
# In tolerances: the share of its peak below which u is left out, and what may lie at the rim.
NEGLIGIBLE, LEAK = 1e-6, 0.1


@dataclass(frozen=True)
class Record:
    """What markers leave at each of T times."""

    density: Tensor  # (T, M)
    moments: Tensor  # (T, d + 3): see `moments`
    escaped: float  # the largest u that was seen outside the velocity box


def moments(masses: Tensor, velocities: Tensor) -> Tensor:
    """Return the momentum (d,), then the kinetic energy, of masses (N,) with velocities (d, N)."""
    return torch.cat([velocities @ masses, (velocities.square() @ masses).sum()[None] / 2])


class _Chunk:
    """Some of the speeds of a lattice, at all of its places."""

    def __init__(self, mesh: Mesh, low: Tensor, lattice: Lattice, rows: slice) -> None:
        speeds, places = lattice.speeds[rows], lattice.places
        self._mesh, self._x = mesh, ((places - low).T / mesh.cell).repeat(1, len(speeds))
        self.v = speeds.T.repeat_interleave(len(places), dim=1)
        self.masses = lattice.volume * lattice.values[rows].flatten()
        self._outermost = max(lattice.outermost - rows.start, 0) * len(places)
        self._cells = mesh.locate(self._x)

    def spread(self, background: Formula | None) -> tuple[Tensor, Tensor]:
        """Spread the masses less a background. Also sum their squares: all, and the outermost."""
        masses = self.masses if background is None else self.masses - background(0.0, self.v.T)
        outer = masses[: self._outermost]
        return self._mesh.spread(self._cells, masses), torch.stack([masses @ masses, outer @ outer])

    def advance(
        self, table: Tensor, behind: float, ahead: float, background: Formula | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Finish the step behind with the new field, and start the one ahead."""
        field = self._mesh.read(table, self._cells)
        sums = moments(self.masses, self.v.add_(field, alpha=behind / 2))
        self._x.addcmul_(self.v.add_(field, alpha=ahead / 2), ahead / self._mesh.cell)
        self._cells = self._mesh.locate(self._x)
        return sums, *self.spread(background)


class Markers:
    """The nodes of a lattice, each with its mass.

    A function of the velocities alone adds nothing to the field. So a background of that kind is
    taken off the masses, which takes most of the lattice's error with it (the delta-f method).
    That stops for good if it no longer helps, or if more than a share `leak` of what is left lies
    at the lattice's rim, beyond which the background would count in place of u.
    """

    def __init__(self, modes: Modes, lattice: Lattice, initial: Formula, leak: float) -> None:
        self._box, self._volume, self._leak = modes.box, lattice.volume, leak
        self._mesh = Mesh(modes, lattice.counts)
        self._background: Formula | None = lattice.background(initial)
        nodes = lattice.values.numel()
        parts = 1 if nodes < CHUNK // 2 else 2 * math.ceil(nodes / CHUNK / 2)
        each = math.ceil(len(lattice.speeds) / parts)
        self._chunks = [
            _Chunk(self._mesh, modes.low, lattice, slice(first, first + each))
            for first in range(0, len(lattice.speeds), each)
        ]
        values = lattice.values.flatten()
        self._totals = lattice.volume * torch.stack([values.sum(), values @ values])
        self._mean = self._totals[0] / modes.lengths.prod()
        self._helpful = HELPFUL**2 * lattice.volume * float(self._totals[1])

    def march(self, times: Sequence[float], poisson: Poisson, watch: Callable[[], None]) -> Record:
        """Step from the first time through the others. It uses the markers up.

        Each step is the paper's predictor and corrector (section 4.6.1) in Verlet's form: the old
        field predicts the new density, and the mean of the old and new fields gives the velocity.
        The moments are the momentum, the kinetic energy, the mass and the integral of u^2.
        """
        density = self._density(*self._spread())
        densities, rows, escaped = [], [], 0.0
        neighbours = zip([times[0], *times], times, [*times[1:], times[-1]], strict=False)
        for step, (before, now, after) in enumerate(neighbours):
            densities.append(poisson(density))
            advance = partial(
                _Chunk.advance,
                table=self._mesh.tabulate(densities[-1][None]),
                behind=now - before,
                ahead=after - now,
                background=self._background,
            )
            sums, spread, squares = map(_total, zip(*mapped(advance, self._chunks), strict=True))
            density = self._density(spread, squares)
            rows.append(torch.cat([sums, self._totals]))
            if step % LOOK_EVERY == 0 or now == after:
                escaped = max(escaped, self._escaped())
                watch()
        return Record(torch.stack(densities), torch.stack(rows), escaped)

    def _spread(self) -> list[Tensor]:
        parts = [chunk.spread(self._background) for chunk in self._chunks]
        return [_total(each) for each in zip(*parts, strict=True)]

    def _density(self, spread: Tensor, squares: Tensor) -> Tensor:
        left, at_rim = squares.tolist()
        if self._background and not (left <= self._helpful and at_rim <= self._leak**2 * left):
            self._background = None
            spread, _ = self._spread()
        density = self._mesh.density(spread)
        density[0] = self._mean
        return density

    def _escaped(self) -> float:
        box, d = self._box, self._box.dimension // 2
        centre, half = box.centre[d : 2 * d, None], box.half[d : 2 * d, None]
        masses = [
            (chunk.masses * ((chunk.v - centre).abs_() > half)).max() for chunk in self._chunks
        ]
        return float(torch.stack(masses).max()) / self._volume


def _total(parts: Sequence[Tensor]) -> Tensor:
    for part in parts[1:]:
        parts[0].add_(part)
    return parts[0]


@dataclass(frozen=True)
class Marking:
    """How the markers of one problem are laid."""

    initial: Formula
    tolerance: float
    peak: float  # of u

    def markers(
        self,
        modes: Modes,
        counts: Sequence[int],
        u: Field,
        through: Tensor,
        shifted: int | None = None,
    ) -> Markers:
        """Lay a lattice over u, at the parameters of a point (columns,)."""
        negligible = NEGLIGIBLE * self.tolerance * self.peak
        lattice = Lattice.of(modes.box, counts, u, through, negligible, shifted)
        return Markers(modes, lattice, self.initial, LEAK * self.tolerance)
