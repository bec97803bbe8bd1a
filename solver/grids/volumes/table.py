"""The solves at every node of the parameters, with the error of all that is made from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from solver.budget import Allowance
from solver.grids.graded import PARAMETER_STENCIL
from solver.grids.volumes.coefficients import evaluated
from solver.grids.volumes.estimate import Error, Trial
from solver.grids.volumes.mesh import Array, Mesh, product
from solver.grids.volumes.parameters import Scan, blending, chebyshev
from solver.grids.volumes.planning import Limit
from solver.grids.volumes.reading import applied, interpolation
from solver.grids.volumes.refinement import MOST_VALUES, Refined, resolved
from solver.grids.volumes.solving import Solved, solve
from solver.grids.volumes.survey import Survey
from solver.problem.coupling import is_coupled

# The share of the goal that interpolation between the parameters' nodes may take.
PARAMETER_SHARE = 0.4
# The parameters are scanned on a mesh with this many times the error. That mesh and the scans may
# each take a share of the work.
SCAN_GOAL, SCAN_MESH_SHARE, SCAN_SHARE = 10.0, 0.1, 0.25
# The table's nodes leave the work for a mesh that costs this many times the scan's.
FINER_MESH = 3.0
# A table that misses the goal gets this many times the nodes along each parameter.
MORE_NODES = 1.5
# A nonlinear trial is dear to repeat, so it stands if it is within so many times its goal.
NONLINEAR_SLACK = 1.5


@dataclass(frozen=True)
class Fixed:
    """What the settings, or an earlier attempt, leave no choice in."""

    mesh: Mesh | None = None
    counts: Sequence[int] | None = None
    stops: tuple[float, ...] | None = None
    overrun: bool = False
    """Whether it is to be solved however long that takes."""


@dataclass(frozen=True, eq=False)
class Table:
    """A field, `solved` for each combination of the parameters' `nodes`, the last fastest."""

    found: Refined
    trial: Trial
    """The solve at other draws, with the same resolution."""
    nodes: list[Array]
    solved: Solved
    scanned: float = 0.0
    """The relative error along the parameters that their scans showed."""

    def served(self, t: float) -> Array:
        """Return u (D, N) as it is interpolated for the trial's draws, at its probe's points."""
        values = np.tensordot(self._at_draws, self.solved.values[t], axes=1)
        return self.trial.probe.read(self.solved.mesh, values)

    def between_nodes(self, t: float) -> float:
        """Return the RMS error of the interpolation between the parameters' nodes."""
        if self.solved is self.trial.solved:
            return 0.0
        trial = self.trial
        seen = trial.probe.rms(self.served(t) - trial.probe(trial.solved, t))
        # A few draws can miss a narrow range of a parameter. The scans know the worst time only.
        return max(seen, self.scanned * trial.scale(t) / 2 if t in trial.scales and t else 0.0)

    def error(self, t: float) -> Error:
        """Return the RMS error at a time. The parameters count as space."""
        error = self.trial.errors[t]
        return replace(error, space=math.hypot(error.space, self.between_nodes(t)))

    def mass(self, t: float) -> float:
        """Return the integral of u, averaged over the parameters."""
        weights, masses = self._at_gauss(self.solved.masses[t])
        return float(weights @ masses)

    def deviation(self, t: float) -> float:
        """Return the standard deviation of u over the axes and the parameters."""
        probe, values, sums = self.trial.probe, self.solved.values[t], np.zeros(2)
        for weight, nodes in zip(*self._at_gauss(values - values.mean()), strict=True):
            u = probe.read(self.solved.mesh, nodes[None])[0]
            sums += weight * np.array([u @ probe.weights, np.square(u) @ probe.weights])
        return math.sqrt(max(sums[1] - sums[0] ** 2, 0.0))

    def extremes(self, t: float) -> tuple[float, float]:
        """Return the least and the greatest u at the nodes in the region of interest."""
        mesh, region = self.solved.mesh, self.trial.problem.domain.of_interest
        places = product([mesh.nodes(axis) for axis in range(region.dimension)])
        axes = slice(region.dimension)
        kept = ((places >= region.low[axes]) & (places <= region.high[axes])).all(axis=1)
        if region.inside is not None:
            kept &= evaluated(region.inside, 0.0, places) > 0
        values = self.solved.values[t].reshape(-1, len(places))[:, kept if kept.any() else ~kept]
        return float(values.min()), float(values.max())

    def _at_gauss(self, values: Array) -> tuple[Array, Array]:
        """Move values (D, ...) to Gauss's points of the parameters. Returns their weights too."""
        weights: Array = np.ones(())
        moved = values.reshape(1, *map(len, self.nodes), -1)
        for parameter, row in enumerate(self.nodes):
            places, along = np.polynomial.legendre.leggauss(len(row))
            places = row[0] + (row[-1] - row[0]) * (places + 1) / 2
            moved = applied(interpolation(row, places, PARAMETER_STENCIL), moved, parameter)
            weights = np.multiply.outer(weights, along / 2)
        return weights.ravel(), moved.reshape(values.shape)

    @cached_property
    def _at_draws(self) -> Array:
        return blending(self.nodes, self.trial.draws)


def tabulated(
    survey: Survey, goal: float, allowance: Allowance, times: Sequence[float], fixed: Fixed
) -> list[Table]:
    """Solve each field to a goal at the saved times, and for some other `times` too."""
    problem, counts, scan = survey.problem, fixed.counts, None

    def search(goal: float, allowance: Allowance, solves: int, slack: float = 1.0) -> Refined:
        return resolved(
            *(survey, goal, allowance),
            times=times,
            solves=solves,
            mesh=fixed.mesh,
            stops=fixed.stops,
            overrun=fixed.overrun,
            slack=slack,
        )

    if len(problem.domain.names) == problem.domain.dimension:
        found = search(goal, allowance, 0, NONLINEAR_SLACK if is_coupled(problem) else 1.0)
        return [Table(found, trial, [], trial.solved) for trial in found.trials]

    if counts is None:
        rough = search(SCAN_GOAL * goal, allowance.part(SCAN_MESH_SHARE), 0)
        scan = Scan(survey, rough, PARAMETER_SHARE * goal, allowance.part(SCAN_SHARE))
        counts = scan.counts(_most_solves(rough, allowance)[0] / FINER_MESH)
    found = search(goal * math.sqrt(1 - PARAMETER_SHARE**2), allowance, math.prod(counts))
    while True:
        nodes = [chebyshev(problem, parameter, count) for parameter, count in enumerate(counts)]
        wanted, watch = found.trials[0].times, allowance.budget.watch
        fields = solve(problem, found.resolution, product(nodes), wanted, watch=watch)
        tables = [
            Table(found, trial, nodes, solved, scan.error(counts) if scan else 0.0)
            for trial, solved in zip(found.trials, fields, strict=True)
        ]
        if (
            max(each.between_nodes(t) / each.trial.scale(t) for each in tables for t in wanted)
            <= goal
        ):
            return tables
        counts = [count if count == 1 else math.ceil(MORE_NODES * count) for count in counts]
        most, limit = _most_solves(found, allowance)
        if scan is None or math.prod(counts) > most:
            found = replace(found, limit=limit if scan else "settings")
            return [replace(table, found=found) for table in tables]


def _most_solves(found: Refined, allowance: Allowance) -> tuple[float, Limit]:
    """Return how many solves are affordable at a resolution, and what allows no more."""
    trial = found.trials[0]
    held = MOST_VALUES / (len(found.trials) * len(trial.times) * trial.solved.values[0.0][0].size)
    paid = allowance.left() / trial.cost
    return (paid, "time") if paid < held else (held, "memory")
