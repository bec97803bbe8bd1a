"""The classical semi-Lagrangian scheme: each node takes the interpolant's value at its feet."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from solver.errors import SolveError
from solver.grids.grid import Grid, Shape, lines_of, node_points, on_nodes, stencil_size
from solver.grids.sweeps import Sweeps, sweepable
from solver.tensors import Field, rows_of
from solver.transport.step import Transport

# The stencil of a point in the domain reaches this many nodes beyond a curved wall.
GHOST_LAYERS = 3
# A node beyond a curved wall continues u from the wall and from once and twice its depth inside.
# With diffusion it feeds back into the next step, which only the odd and even images survive.
QUADRATIC, ODD, EVEN = (3.0, -3.0, 1.0), (2.0, -1.0, 0.0), (0.0, 1.0, 0.0)


class Marching:
    """Takes grids through time. It calls `watch` often, which may raise to stop it."""

    def __init__(
        self, transport: Transport, bounds: tuple[float, float], watch: Callable[[], None]
    ) -> None:
        self._transport, self._bounds, self._watch = transport, bounds, watch
        self._problem, self._box = transport.problem, transport.box
        self.negligible = 0.0
        """An error that a step may make to save work."""
        settings, self.diffuses = self._problem.settings, transport.diffusion is not None
        self.sweeps = sweepable(transport)
        stepwise = self.diffuses or settings.steps is not None or settings.targets == "previous"
        self.traced = not stepwise
        """Whether each node is traced to the start, so that no errors of interpolation add up."""
        self.from_formula = self.traced or (self.diffuses and transport.starts_with_jump)
        """Whether the first step reads the initial condition itself, and not its grid."""

    @property
    def scheme(self) -> str:
        """How a step is taken, as docs/grid.md names it."""
        if self.diffuses:
            return "sweeps" if self.sweeps else "all feet"
        return "traced" if self.traced else "one foot"

    def first(self, shape: Shape) -> Grid:
        """Return the grid of the initial condition."""
        return self._sampled(self._transport.initial, shape, 0.0, QUADRATIC, 1)

    def after(self, grid: Grid, shape: Shape, times: Sequence[float]) -> Iterator[Grid]:
        """Yield the grids at the later times, given the one at the first."""
        sweeps = Sweeps(self._transport, shape) if self.sweeps else None
        continued = QUADRATIC if self.traced else ODD
        if self.diffuses and not self._transport.walls.dirichlet[-1:].all():
            continued = EVEN
        for start, stop in pairwise(times):
            if sweeps is not None:
                self._watch()
                grid = self._holding(sweeps.step(grid, start, stop), stop)
            else:
                cost = self._transport.cost(start, stop) * stencil_size(shape)
                target = self.target(grid, start, stop)
                grid = self._sampled(target, shape, stop, continued, 1 if self.traced else cost)
            yield grid

    def target(self, grid: Grid, start: float, stop: float) -> Field:
        """Return what the nodes at `stop` take their values from."""
        if self.traced or (self.from_formula and not start):
            return self._transport.traced(stop, self.negligible)
        return self._transport.step(grid, start, stop, self.negligible)

    def in_domain(self, shape: Shape) -> Tensor | None:
        """Tell which nodes are on the inner side of the curved wall, if there is one."""
        if (inside := self._problem.domain.inside) is None:
            return None
        rows = torch.arange(math.prod(shape), device=self._box.low.device)
        return (self._at(partial(inside, 0.0), shape, rows, 1) > 0).view(shape)

    def _sampled(
        self, field: Field, shape: Shape, t: float, continued: Sequence[float], cost: int
    ) -> Grid:
        if (inner := self.in_domain(shape)) is None:
            rows = torch.arange(math.prod(shape), device=self._box.low.device)
            return self._holding(self._at(field, shape, rows, cost).view(shape), t)
        near = inner
        for axis in range(self._box.dimension):
            shifts = range(-GHOST_LAYERS, GHOST_LAYERS + 1)
            near = torch.stack([near.roll(shift, axis) for shift in shifts]).any(dim=0)
        rows, ghosts = rows_of(inner.flatten()), rows_of((near & ~inner).flatten())
        values = self._at(field, shape, rows, cost)
        u = values.new_full((inner.numel(),), float(values.mean()) if len(rows) else 0.0)
        u[rows] = values
        u[ghosts] = self._at(partial(self._beyond_wall, field, continued), shape, ghosts, 3 * cost)
        return self._holding(u.view(shape), t)

    def _beyond_wall(self, field: Field, continued: Sequence[float], points: Tensor) -> Tensor:
        walls, total = self._transport.walls, torch.zeros_like(points[:, 0])
        on_wall = walls.confined(points)
        for depth, weight in enumerate(continued):
            if weight:
                total += weight * field(walls.confined(on_wall + depth * (on_wall - points)))
        return total

    def _at(self, field: Field, shape: Shape, rows: Tensor, cost: int) -> Tensor:
        """Evaluate a field at some nodes."""
        lines = lines_of(self._problem.domain, shape)
        return on_nodes(lambda part: field(node_points(lines, part)), rows, self._watch, cost)

    def _holding(self, u: Tensor, t: float) -> Grid:
        grid = Grid.holding(self._box, u, self._problem.dtype, self._bounds)
        if not math.isfinite(grid.scale):
            raise SolveError(
                f"At t = {t:.6g} some values on the grid are not finite. Check that the formulas "
                "are finite everywhere, and that u does not overflow before 'time.end'."
            )
        return grid
