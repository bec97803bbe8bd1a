"""The density as an integral of u, on a lattice of phase space that moves with the flow.

The flow keeps volume and u, so a node keeps its weight in every integral. One pass over the nodes
then gives a step's density, however far back u was last known.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from solver import work
from solver.cores import mapped
from solver.plasma.evolution import Evolution
from solver.plasma.history import FieldHistory
from solver.plasma.lattice import Background, Lattice
from solver.plasma.levels import Discretisation
from solver.plasma.modes import Mesh
from solver.plasma.poisson import PotentialNetwork
from solver.problem import Formula
from solver.tensors import Field

# Nodes moved at a time. With fewer the calls cost most, and with more the cache overflows.
CHUNK = 1 << 17
# Steps between reports of progress, and looks at what has left the velocity box.
LOOK_EVERY = 8
# A background helps while it leaves less than this share of u.
HELPFUL = 0.7
# In tolerances: the share of its peak below which u is left out, and what may lie at the rim.
NEGLIGIBLE, LEAK = 1e-6, 0.1


class MarkerRun(NamedTuple):
    """An `Evolution` at one value of the parameters."""

    density: Tensor  # (times, M)
    moments: Tensor
    escaped: float


def moments(masses: Tensor, velocities: Tensor) -> Tensor:
    """Return the momentum, then the kinetic energy (d + 1, ...), of masses (..., N).

    Their velocities are (d, ..., N).
    """
    momenta = velocities * masses
    momentum = momenta.sum(dim=-1)
    return torch.cat([momentum, momenta.mul_(velocities).sum(dim=(0, -1))[None] / 2])


class _Chunk:
    """Some of the speeds of a lattice, at all of its places and in each of its B copies."""

    def __init__(self, mesh: Mesh, low: Tensor, lattice: Lattice, rows: slice) -> None:
        speeds, places, copies = lattice.speeds[rows], lattice.places, len(lattice.through)
        d, count = len(low), len(speeds) * len(places)
        self._mesh, self._x = mesh, ((places - low).T / mesh.cell).repeat(1, copies * len(speeds))
        v = speeds.T.repeat_interleave(len(places), dim=1).repeat(1, copies)
        parameters = lattice.through[:, 2 * d :].T.repeat_interleave(count, dim=1)
        self._columns = torch.cat([v, parameters]) if copies > 1 else v
        self.v = self._columns[:d].view(d, copies, count)
        self.masses = lattice.volume * lattice.values[:, rows].flatten(1)
        self._outermost = max(lattice.outermost - rows.start, 0) * len(places)
        self._cells = mesh.locate(self._x, copies)

    def spread(self, background: Background | None) -> tuple[Tensor, Tensor]:
        """Spread the masses less a background. Also sum their squares: all, and the outermost."""
        masses = self.masses
        if background is not None:
            profile = background.profile(0.0, self._columns.T).view_as(masses)
            masses = torch.addcmul(masses, background.factors, profile, value=-1)
        sizes = [torch.linalg.vector_norm(m, dim=1) for m in (masses, masses[:, : self._outermost])]
        return self._mesh.spread(self._cells, masses), torch.stack(sizes).square_()

    def advance(
        self, table: Tensor, behind: float, ahead: float, background: Background | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Finish the step behind with the new field, and start the one ahead."""
        work.count("marker", self._x.numel() * len(self._x))
        field = self._mesh.read(table, self._cells).view_as(self.v)
        sums = moments(self.masses, self.v.add_(field, alpha=behind / 2))
        self._x.addcmul_(self.v.add_(field, alpha=ahead / 2).flatten(1), ahead / self._mesh.cell)
        self._cells = self._mesh.locate(self._x, len(self.masses))
        return sums, *self.spread(background)


class Markers:
    """The nodes of a lattice, each with its mass.

    A function of the velocities alone adds nothing to the field. So a background of that kind is
    taken off the masses, which takes most of the lattice's error with it (the delta-f method).
    That stops for good if it no longer helps, or if more than a share `leak` of what is left lies
    at the lattice's rim, beyond which the background would count in place of u.
    """

    def __init__(
        self, grid: Discretisation, lattice: Lattice, initial: Formula, leak: float
    ) -> None:
        modes, self._times = grid.modes, grid.times
        self._box, self._volume, self._leak = modes.box, lattice.volume, leak
        self._mesh = Mesh(modes, grid.counts)
        self._background: Background | None = lattice.background(initial)
        nodes = lattice.values.numel()
        parts = 1 if nodes < CHUNK // 2 else 2 * math.ceil(nodes / CHUNK / 2)
        each = math.ceil(len(lattice.speeds) / parts)
        self._chunks = [
            _Chunk(self._mesh, modes.low, lattice, slice(first, first + each))
            for first in range(0, len(lattice.speeds), each)
        ]
        values = lattice.values.flatten(1)
        self._totals = lattice.volume * torch.stack([values.sum(1), values.square().sum(1)])
        self._mean = self._totals[0] / modes.lengths.prod()
        self._helpful = HELPFUL**2 * lattice.volume * self._totals[1]

    def march(
        self, potentials: Sequence[PotentialNetwork], watch: Callable[[], None]
    ) -> list[MarkerRun]:
        """Step each copy from the first time through the others. It uses the markers up.

        Each step is the paper's predictor and corrector (section 4.6.1) in Verlet's form: the old
        field predicts the new density, and the mean of the old and new fields gives the velocity.
        Without a network for each copy's potential, the Poisson equation is met exactly.
        """
        times, density = self._times, self._density(*self._spread())
        densities, rows, escaped = [], [], 0.0
        neighbours = zip([times[0], *times], times, [*times[1:], times[-1]], strict=False)
        for step, (before, now, after) in enumerate(neighbours):
            if potentials:
                density = torch.stack([p(row) for p, row in zip(potentials, density, strict=True)])
            densities.append(density)
            advance = partial(
                _Chunk.advance,
                table=self._mesh.tabulate(density).flatten(1),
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
        each = zip(torch.stack(densities, dim=1), torch.stack(rows).permute(2, 0, 1), strict=True)
        return [MarkerRun(*pair, escaped) for pair in each]

    def _spread(self) -> list[Tensor]:
        parts = [chunk.spread(self._background) for chunk in self._chunks]
        return [_total(each) for each in zip(*parts, strict=True)]

    def _density(self, spread: Tensor, squares: Tensor) -> Tensor:
        left, at_rim = squares
        helps = (left <= self._helpful) & (at_rim <= self._leak**2 * left)
        if self._background and not helps.all():
            self._background = None
            spread, _ = self._spread()
        density = self._mesh.density(spread)
        density[:, 0] = self._mean
        return density

    def _escaped(self) -> float:
        box, d = self._box, self._box.dimension // 2
        centre, half = box.centre[d : 2 * d, None, None], box.half[d : 2 * d, None, None]
        masses = [
            (chunk.masses * ((chunk.v - centre).abs_() > half)).max() for chunk in self._chunks
        ]
        return float(torch.stack(masses).max()) / self._volume


def _total(parts: Sequence[Tensor]) -> Tensor:
    for part in parts[1:]:
        parts[0].add_(part)
    return parts[0]


@dataclass(frozen=True)
class FieldSolver:
    """Solves for the field with markers, from any distribution and on any discretisation."""

    initial: Formula
    tolerance: float
    peak: float  # of u
    watch: Callable[[], None]

    def evolution(
        self, grid: Discretisation, u: Field, potentials: Sequence[PotentialNetwork] = ()
    ) -> Evolution:
        """Return the field that follows from u, for every value of the parameters."""
        return interpolated(grid, self.runs(grid, u, grid.polynomials.nodes, potentials))

    def runs(
        self,
        grid: Discretisation,
        u: Field,
        through: Tensor,
        potentials: Sequence[PotentialNetwork] = (),
    ) -> list[MarkerRun]:
        """Step u at the parameters of each point (B, columns). Small lattices go together."""
        negligible, runs = NEGLIGIBLE * self.tolerance * self.peak, []
        together = max(CHUNK // math.prod(grid.counts), 1)
        for first in range(0, len(through), together):
            rows = slice(first, first + together)
            lattice = Lattice.of(grid, u, through[rows], negligible)
            markers = Markers(grid, lattice, self.initial, LEAK * self.tolerance)
            runs += markers.march(potentials[rows], self.watch)
        return runs


def interpolated(grid: Discretisation, runs: Sequence[MarkerRun]) -> Evolution:
    """Pass the polynomials through the runs at their nodes."""
    polynomials = grid.polynomials
    density = polynomials.through(torch.stack([run.density for run in runs], dim=1))
    means = polynomials.through(torch.stack([run.moments for run in runs], dim=1))[:, 0]
    history = FieldHistory(grid.times, density, grid.modes, polynomials)
    return Evolution(history, means, max(run.escaped for run in runs))
