"""Refining the field's lattice, modes, polynomials and time step until it stops changing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor

from solver.budget import Allowance
from solver.plasma.evolution import Evolution, ProbeParticles
from solver.plasma.history import FieldHistory
from solver.plasma.levels import DEGREE, GROWTH, MODES, STEP, Levels, Resolutions, turned
from solver.plasma.markers import Marking, Poisson, Record
from solver.plasma.modes import Modes
from solver.plasma.poisson import fourier
from solver.plasma.polynomials import Polynomials
from solver.tensors import Field
from solver.work import meter

# A knob whose error is below this share of the largest one is not worth the time.
MINOR = 0.3
# It would be a half if a shift turned the sign of every part of the error.
SHIFT_FACTOR = 0.75
# Parameter values that are solved at only to check the polynomials.
HELD_OUT = 8


@dataclass(frozen=True)
class Goals:
    """The errors to stay within: an RMS error of u, and one of E as a share of its largest size."""

    u: float
    field: float
    least_field: float  # a size of E below which rounding takes over


class FieldRefinement:
    """Solves for the field at any levels, and refines to those that meet the goals."""

    def __init__(
        self,
        resolutions: Resolutions,
        initial: Field,
        marking: Callable[[Modes, Sequence[int]], Marking],
        probes: ProbeParticles,
    ) -> None:
        self.resolutions, self._initial = resolutions, initial
        self._marking, self._probes = marking, probes
        self._records: dict[tuple[Levels, int | None], list[Record]] = {}
        self._held: dict[Levels, Tensor] = {}
        self._solved: dict[tuple[Levels, int | None], Evolution] = {}
        self._polynomials = cache(partial(Polynomials, resolutions.box, resolutions.columns))
        self._work_per_marker = self._comparison_work = 0.0

    def solved(self, levels: Levels, shifted: int | None = None) -> Evolution:
        """Return the field by Fourier transform. No node is solved twice."""
        if (levels, shifted) not in self._solved:
            polynomials = self._polynomials(self.resolutions.degree(levels))
            records = self._records.setdefault((_any_degree(levels), shifted), [])
            if len(missing := polynomials.nodes[len(records) :]):
                started, steps = meter().total, self.resolutions.marker_steps(levels, len(missing))
                records += self._marched(levels, missing, shifted=shifted)
                self._work_per_marker = (meter().total - started) / steps
            self._solved[levels, shifted] = self._joined(levels, records[: len(polynomials)])
        return self._solved[levels, shifted]

    def solved_otherwise(
        self, levels: Levels, solvers: list[Poisson] | None = None, beyond: float = 0.0
    ) -> Evolution:
        """Return the field with a Poisson solver for each node, or with u `beyond` the box."""
        nodes = self._polynomials(self.resolutions.degree(levels)).nodes
        return self._joined(levels, self._marched(levels, nodes, solvers, beyond=beyond))

    def rival(self, levels: Levels, knob: int) -> tuple[FieldHistory, float]:
        """Return the field with one knob changed, and the error at `levels` per difference from it.

        For the time step that is Richardson's factor. Along an axis, half a cell's shift turns
        the sign of the lattice's main error. For the rest no order can be relied on, so the whole
        difference from a coarser level counts.
        """
        if knob >= 0:
            return self.solved(levels, shifted=knob).history, SHIFT_FACTOR
        other = turned(levels, knob, 1 if knob == STEP and not levels[STEP] else -1)
        rival = self.solved(other).history
        if knob == STEP:
            ratio = self.resolutions.steps(levels) / self.resolutions.steps(other)
            return rival, 1 / abs(ratio**2 - 1)
        if knob == DEGREE:
            # Two degrees share most nodes, and can both be blind to what lies between them.
            change = self._change(self.solved(levels).history, rival)
            return rival, max(self._held_out_error(levels) / change, 1.0) if change else 1.0
        return rival, 1.0

    def refined(self, goals: Goals, allowance: Allowance) -> tuple[Levels, bool]:
        """Refine the worst knob in turn. Also tells whether the allowance cut that short."""
        resolutions = self.resolutions
        levels = resolutions.first(allowance.left())
        free = [k for k in resolutions.knobs if not (k == STEP and resolutions.fixed_steps)]
        gaps = {knob: self._gap(levels, knob, goals) for knob in free}
        # On the way up, the other knobs' errors are assumed to stay. At the top that is checked.
        stale: list[int] = []
        while True:
            options = self._options(levels, gaps) if math.hypot(*gaps.values()) > 1 else []
            affordable = (k for k in options if allowance.covers(self._work(turned(levels, k, 1))))
            knob = next(affordable, None)
            if knob is None and not stale:
                return levels, bool(options)
            if knob is None:
                due = stale
            elif knob == MODES and MODES in stale:
                due = [MODES]  # Its error may have been the noise of a coarser lattice.
            else:
                levels, stale = turned(levels, knob, 1), free
                self._forget_all_but(levels)
                due = [k for k in free if k == knob or (knob == MODES and k >= 0)]
            gaps |= {k: self._gap(levels, k, goals) for k in due}
            stale = [k for k in stale if k not in due]

    def _marched(
        self,
        levels: Levels,
        through: Tensor,
        solvers: list[Poisson] | None = None,
        shifted: int | None = None,
        beyond: float = 0.0,
    ) -> list[Record]:
        marking = self._marking(self.resolutions.modes(levels), self.resolutions.counts(levels))
        return replace(marking, shifted=shifted, beyond=beyond).records(
            self._initial,
            through,
            self.resolutions.times(levels),
            solvers or [fourier] * len(through),
        )

    def _joined(self, levels: Levels, records: list[Record]) -> Evolution:
        times, modes = self.resolutions.times(levels), self.resolutions.modes(levels)
        return Evolution.of(
            times, records, modes, self._polynomials(self.resolutions.degree(levels))
        )

    def _held_out_error(self, levels: Levels) -> float:
        """Return the largest RMS error that the polynomials give E at any time."""
        box, history = self.resolutions.box, self.solved(levels).history
        points = box.domain.sample(HELD_OUT, 1, box.low.device)
        if (key := _any_degree(levels)) not in self._held:
            self._held[key] = torch.stack([r.density for r in self._marched(levels, points)], dim=1)
        guesses = history.polynomials.at(points).T.to(history.density) @ history.density
        return math.sqrt(history.modes.field_squares(guesses - self._held[key]).mean(dim=1).max())

    def _forget_all_but(self, levels: Levels) -> None:
        """Keep only what the rivals of these levels can use."""
        here = _any_degree(levels)
        self._records = {k: v for k, v in self._records.items() if math.dist(k[0], here) <= 1}
        self._held = {key: value for key, value in self._held.items() if key == here}
        self._solved = {}

    def _options(self, levels: Levels, gaps: dict[int, float]) -> list[int]:
        """List the knobs that are worth refining and can be, the worst first."""
        noise = math.hypot(*(gap for knob, gap in gaps.items() if knob >= 0))
        gaps = {k: math.sqrt(max(g**2 - noise**2, 0)) if k == MODES else g for k, g in gaps.items()}
        least = MINOR * max(gaps.values())
        worst = sorted(gaps, key=lambda knob: -gaps[knob])
        return [k for k in worst if gaps[k] > least and self.resolutions.fits(turned(levels, k, 1))]

    def _change(self, history: FieldHistory, other: FieldHistory) -> float:
        return float(history.minus(other, self.resolutions.coarsest_times).field_sizes().max())

    def _gap(self, levels: Levels, knob: int, goals: Goals) -> float:
        """Return one knob's error, as a share of its goal."""
        history, (rival, factor) = self.solved(levels).history, self.rival(levels, knob)
        started = meter().total
        size = max(float(history.field_sizes().max()), goals.least_field)
        field = self._change(history, rival) / size
        u, _ = self._probes.difference(history, rival, history.times[-1])
        self._comparison_work = (meter().total - started) / len(history.times)
        return factor * max(field / goals.field, u / goals.u)

    def _work(self, levels: Levels) -> float:
        """Predict the work to solve at these levels, and then to measure each knob's error."""
        resolutions, knobs = self.resolutions, len(self.resolutions.knobs)
        steps = resolutions.marker_steps(levels, resolutions.nodes(levels)) * (2 + knobs / GROWTH)
        steps += resolutions.marker_steps(levels, HELD_OUT) if resolutions.columns else 0
        comparisons = 4 * knobs * resolutions.steps(levels) * self._comparison_work
        return steps * self._work_per_marker + comparisons


def _any_degree(levels: Levels) -> Levels:
    return turned(levels, DEGREE, -levels[DEGREE])
