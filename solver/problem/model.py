"""A problem as the solver sees it: every formula compiled and every default resolved."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import torch

from solver.problem.columns import Unknown
from solver.problem.document import Path
from solver.problem.domain import Domain
from solver.problem.dynamics import Dynamics
from solver.problem.formulas.formula import Formula, FormulaList
from solver.problem.spec import ConditionKind, Form, ProblemSpec, SolverSettings

# Below this tolerance the rounding of float32 would show in targets, estimates and grids.
FLOAT32_TOLERANCE = 2e-5

DiffusionShape = Literal["scalar", "diagonal", "matrix"]


@dataclass(frozen=True)
class Condition:
    """A boundary condition. `value` is 0 for no-flux. Robin and transfer have a `coefficient`."""

    kind: ConditionKind
    value: Formula
    coefficient: Formula | None = None


@dataclass(frozen=True)
class PointSource:
    """Adds rate * delta(x - at) to the source. The delta's integral over the true volume is 1."""

    at: FormulaList
    """A formula of the parameters for each axis."""
    rate: Formula
    """A formula of the parameters and time."""


@dataclass(frozen=True, repr=False)
class Problem:
    """c du/dt + a.grad(u) = div(D grad(u)) - k u + s, or with div(a u) if `conservative`.

    A term that is identically zero is None. The stochastic forms have `dynamics` in place of a
    and D, which are then 0.
    """

    spec: ProblemSpec
    name: str | None
    domain: Domain
    velocity: FormulaList
    diffusion: FormulaList | None
    """1, d or d*d entries (row by row), as `diffusion_shape` says."""
    diffusion_shape: DiffusionShape
    conservative: bool
    decay: Formula | None
    source: Formula | None
    foot: FormulaList | None
    """`foot(t, points, dt=dt)` is where the points at time t were at t - dt: (N, d)."""
    initial: Formula
    exact: Formula | None
    faces: Mapping[tuple[int, int], Condition | None]
    """Keyed by (axis, side) for each face that is not periodic. Side 0 is min and 1 is max.

    A face with no area, such as r = 0 or an open end, has no condition.
    """
    wall: Condition | None
    end: float
    saved_times: tuple[float, ...]
    """Sorted and distinct, with 0 and `end`."""
    level_set: bool
    settings: SolverSettings
    kinetic: bool = False
    """Whether it is Vlasov-Poisson. `velocity` is then (v, 0), and the solve adds the field."""
    capacity: Formula | None = None
    """c, or None where it is 1."""
    point_sources: tuple[PointSource, ...] = ()
    steady: bool = False
    """Whether du/dt = 0 is asked for. `end`, the one saved time and `initial` are then 0."""
    form: Form = "advective"
    dynamics: Dynamics | None = None
    terminal: Formula | None = None
    """u at `end`, for a `backward` problem that is not steady."""
    unknowns: tuple[Unknown, ...] = ()
    """The further columns that the `nonlinear` fields read, after those of the domain."""
    nonlinear: tuple[Path, ...] = ()
    """The fields whose formulas use an unknown or its gradient."""
    fields: tuple["Problem", ...] = ()
    """The equation of each of `unknowns`, if the document has `fields`. The rest is the first's."""

    @property
    def conditions(self) -> list[Condition]:
        """Those that are given, on the faces and then on the wall."""
        return [c for c in (*self.faces.values(), self.wall) if c is not None]

    @property
    def covered(self) -> Domain:
        """The domain of the stored networks. Those of a backward problem know only its interest."""
        return self.domain.of_interest if self.form == "backward" else self.domain

    @property
    def default_time(self) -> float:
        """The time of a query that names none: the furthest from the given data."""
        return 0.0 if self.form == "backward" else self.end

    def diffusivity(self, row: int, column: int) -> Formula:
        """Return an entry of the matrix D, whatever shape it was given in."""
        matrix = self.diffusion_shape == "matrix"
        if self.diffusion is None or (row != column and not matrix):
            return Formula.of(0.0)
        index = row * self.domain.dimension + column if matrix else row
        return self.diffusion[index % len(self.diffusion)]

    @property
    def dtype(self) -> torch.dtype:
        """The precision in which a solve evaluates its networks, and stores its grids."""
        settings = self.settings
        fine = settings.precision is None and settings.tolerance < FLOAT32_TOLERANCE
        return torch.float64 if fine or settings.precision == "float64" else torch.float32
