"""Refining the field's lattice, modes, polynomials and time step until it stops changing.

Each of these directions has an error indicator, from a second solve that differs in it alone.
The direction with the largest one is refined next.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from solver.budget import Allowance
from solver.plasma.evolution import Evolution, ProbeParticles
from solver.plasma.history import FieldHistory
from solver.plasma.levels import DEGREE, GROWTH, MODES, STEP, Levels, Resolutions, finer
from solver.plasma.markers import FieldSolver, MarkerRun, interpolated
from solver.work import meter

# The field's errors may take these shares of the tolerance: in u, where the fits need the rest,
# and in E itself.
U_GOAL, FIELD_GOAL = 0.6, 0.8
# A density that varies by this share of itself does so by rounding alone.
ROUNDING = 1e-9
# A direction whose error is below this share of the largest one is not worth the time.
MINOR = 0.3
# It would be a half if a shift turned the sign of every part of the error.
SHIFT_FACTOR = 0.75
# Parameter values that are solved at only to check the polynomials.
HELD_OUT = 8
# Saved times at which u is compared under different fields. The others take the next one's figure.
COMPARED_TIMES = 8


class FieldRefinement:
    """Solves for the field at any levels, and refines to those that meet the tolerance."""

    def __init__(
        self, resolutions: Resolutions, solver: FieldSolver, probes: ProbeParticles
    ) -> None:
        self.resolutions, self._solver, self._probes = resolutions, solver, probes
        self._runs: dict[tuple[Levels, int | None], list[MarkerRun]] = {}
        self._held: dict[Levels, Tensor] = {}
        self._solved: dict[tuple[Levels, int | None], Evolution] = {}
        self._work_per_marker = 0.0  # which depends on the formula, and on where u is negligible

    def solved(self, levels: Levels, shifted: int | None = None) -> Evolution:
        """Return the field by Fourier transform. No node is solved twice."""
        if (levels, shifted) not in self._solved:
            grid = replace(self.resolutions.at(levels), shifted=shifted)
            runs = self._runs.setdefault((_any_degree(levels), shifted), [])
            if len(missing := grid.polynomials.nodes[len(runs) :]):
                started, steps = meter().total, self.resolutions.marker_steps(levels, len(missing))
                runs += self._solver.runs(grid, self._probes.initial, missing)
                self._work_per_marker = (meter().total - started) / steps
            self._solved[levels, shifted] = interpolated(grid, runs[: len(grid.polynomials)])
        return self._solved[levels, shifted]

    def refined(self, allowance: Allowance, fixed_steps: bool) -> tuple[Levels, bool]:
        """Refine the worst direction in turn. Also tells whether the allowance cut that short."""
        levels = self.resolutions.first(allowance.left(), fixed_steps)
        free = [k for k in self.resolutions.directions if not (k == STEP and fixed_steps)]
        errors = {k: self._indicator(levels, k) for k in free}
        # On the way up, the other directions' errors are assumed to stay. The top is checked.
        stale: list[int] = []
        while True:
            options = self._options(levels, errors) if math.hypot(*errors.values()) > 1 else []
            chosen = next((k for k in options if allowance.covers(self._work(levels, k))), None)
            if chosen is None and not stale:
                return levels, bool(options)
            if chosen is None:
                due = stale
            elif chosen == MODES and MODES in stale:
                due = [MODES]  # Its error may have been the noise of a coarser lattice.
            else:
                levels, stale = finer(levels, chosen), free
                self._forget_all_but(levels)
                due = [k for k in free if k == chosen or (chosen == MODES and k >= 0)]
            errors |= {k: self._indicator(levels, k) for k in due}
            stale = [k for k in stale if k not in due]

    def field_size(self, levels: Levels) -> float:
        """Return the largest RMS of E, or the size below which rounding takes over."""
        box, density = self.resolutions.box, self.resolutions.survey.density
        least = ROUNDING * density * float(box.half[: box.dimension // 2].max())
        return max(float(self.solved(levels).history.field_sizes().max()), least)

    def errors(self, levels: Levels, saved: tuple[float, ...]) -> tuple[Tensor, Tensor]:
        """Return the errors that the time step causes, and those from the other directions.

        The first tensor (steps + 1, 2, 2) has them for E and the density. The second
        (saved times, 2, 2) has them for u, as an RMS and at their largest.
        """
        history, probes = self.solved(levels).history, self._probes
        directions = self.resolutions.directions
        others = [(int(k != STEP), *self._comparison(levels, k)) for k in directions]
        squares = probes.values.new_zeros(len(history.times), 2, 2)
        for cause, other, factor in others:
            squares[:, cause] += (factor * history.distances(other)) ** 2
        u_squares, first = squares.new_zeros(len(saved), 2, 2), 1
        for last in sorted({*np.linspace(1, len(saved) - 1, COMPARED_TIMES).round().astype(int)}):
            for cause, other, factor in others:
                sizes = squares.new_tensor(probes.difference(history, other, saved[last]))
                u_squares[first : last + 1, cause] += (factor * sizes) ** 2
            first = last + 1
            self._solver.watch()
        return squares.sqrt(), u_squares.sqrt()

    def _comparison(self, levels: Levels, direction: int) -> tuple[FieldHistory, float]:
        """Return a field that differs in one direction, and the error per difference from it.

        For the time step that is Richardson's factor. Along an axis, half a cell's shift turns
        the sign of the lattice's main error. For the rest no order can be relied on, so the whole
        difference from a coarser level counts.
        """
        if direction >= 0:
            return self.solved(levels, shifted=direction).history, SHIFT_FACTOR
        others = finer(levels, direction, 1 if direction == STEP and not levels[STEP] else -1)
        other = self.solved(others).history
        if direction == STEP:
            ratio = self.resolutions.steps(levels) / self.resolutions.steps(others)
            return other, 1 / abs(ratio**2 - 1)
        if direction == DEGREE:
            # Two degrees share most nodes, and can both be blind to what lies between them.
            change = self._change(self.solved(levels).history, other)
            return other, max(self._held_out_error(levels) / change, 1.0) if change else 1.0
        return other, 1.0

    def _indicator(self, levels: Levels, direction: int) -> float:
        """Return one direction's error in E or in u, as a share of its goal."""
        history, (other, factor) = self.solved(levels).history, self._comparison(levels, direction)
        in_field = self._change(history, other) / (FIELD_GOAL * self.field_size(levels))
        in_u, _ = self._probes.difference(history, other, history.times[-1])
        in_u /= U_GOAL * self._probes.deviation
        return factor * max(in_field, in_u) / self._solver.tolerance

    def _change(self, history: FieldHistory, other: FieldHistory) -> float:
        return float(history.distances(other, self.resolutions.coarsest_times)[:, 0].max())

    def _held_out_error(self, levels: Levels) -> float:
        """Return the largest RMS error that the polynomials give E at any time."""
        box, history = self.resolutions.box, self.solved(levels).history
        points = box.domain.sample(HELD_OUT, 1, box.low.device)
        if (key := _any_degree(levels)) not in self._held:
            runs = self._solver.runs(self.resolutions.at(levels), self._probes.initial, points)
            self._held[key] = torch.stack([run.density for run in runs], dim=1)
        guesses = history.polynomials.at(points).T.to(history.density) @ history.density
        return math.sqrt(history.modes.field_squares(guesses - self._held[key]).mean(dim=1).max())

    def _forget_all_but(self, levels: Levels) -> None:
        """Keep only what the comparisons at these levels can use."""
        here = _any_degree(levels)
        self._runs = {k: v for k, v in self._runs.items() if math.dist(k[0], here) <= 1}
        self._held = {key: value for key, value in self._held.items() if key == here}
        self._solved = {}

    def _options(self, levels: Levels, errors: dict[int, float]) -> list[int]:
        """List the directions that are worth refining and can be, the worst first."""
        if MODES in errors:
            # The highest modes also hold the lattice's noise, which more of them would not lessen.
            noise = math.hypot(*(error for k, error in errors.items() if k >= 0))
            errors = errors | {MODES: math.sqrt(max(errors[MODES] ** 2 - noise**2, 0))}
        least = MINOR * max(errors.values())
        worst = sorted(errors, key=lambda k: -errors[k])
        return [k for k in worst if errors[k] > least and self.resolutions.fits(finer(levels, k))]

    def _work(self, levels: Levels, direction: int) -> float:
        """Predict the work to solve one level finer, and then to measure each direction's error."""
        resolutions, levels = self.resolutions, finer(levels, direction)
        nodes, directions = resolutions.nodes(levels), len(resolutions.directions)
        steps = (2 + directions / GROWTH) * resolutions.marker_steps(levels, nodes)
        steps += resolutions.marker_steps(levels, HELD_OUT) if resolutions.columns else 0
        # Comparing u takes about four passes of the probes, which cost as much as markers.
        steps += 4 * directions * resolutions.marker_steps(levels, nodes, len(self._probes.values))
        return steps * self._work_per_marker


def _any_degree(levels: Levels) -> Levels:
    return finer(levels, DEGREE, -levels[DEGREE])
