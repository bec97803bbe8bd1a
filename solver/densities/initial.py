"""Drawing particles from the formula of an initial density."""

import math
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from solver.densities.chart import Chart
from solver.densities.peaks import LogFunction, Peaks, climbed, distinct, measured
from solver.errors import SolveError
from solver.problem import Problem
from solver.problem.formulas import arrays, graph
from solver.problem.formulas.formula import Formula
from solver.problem.formulas.logarithms import logarithm
from solver.problem.formulas.mixtures import summands
from solver.problem.formulas.operations import COMPARISONS
from solver.sampling.annealing import annealed, resampled, taken
from solver.sampling.gaussians import Gaussians
from solver.tensors import Random, chunked

# Of so many points, at distances from 10^-DECADES to 10^DECADES, so many start a climb.
CANDIDATES, DECADES, STARTS = 2048, 9, 48
# A term with more peaks than this has still more that were not found. One Gaussian covers them.
MOST_PEAKS = 12
# A term is Gaussian if its logarithm is this close to a quadratic, at so many points.
QUADRATIC, CHECKS = 1e-6, 64
# Draws are annealed unless this share of them is effective.
ENOUGH = 0.95


class Initial:
    """The initial density, in the coordinates of a chart whose periodic axes are unrolled."""

    def __init__(self, problem: Problem, chart: Chart, rng: Random) -> None:
        domain = problem.domain
        self.formula, self._rng, self._d = logarithm(problem.initial), rng, domain.dimension
        self.has_parameters = any(column >= self._d for column in problem.initial.columns)
        self._chart, self._problem = chart, problem
        self._unrolled = replace(chart, domain=replace(domain, periodic=(False,) * len(domain.low)))
        ends = torch.tensor([domain.low, domain.high], dtype=torch.float64, device=rng.device)
        self._low, self._high = ends[:, : self._d]
        self._middle = ends[:, self._d :].mean(dim=0, keepdim=True)
        self._periodic = torch.tensor(domain.periodic[: self._d], device=rng.device)
        ranges = list(zip(domain.low, domain.high, strict=True))
        self._terms = [logarithm(term) for term in summands(problem.initial, ranges)]

    def log(self, points: Tensor) -> Tensor:
        """Return log u (N,) at points (N, columns)."""
        return self._log_of(self.formula, points)

    def gaussians(self, parameters: Tensor) -> Peaks | None:
        """Return the terms at each of some parameters (G, p), if all of them are Gaussians."""
        if not self._chart.plain or self._problem.conditions or not self._gaussian:
            return None
        peaks = self.peaks(parameters, exact=True)
        return peaks if self._is_exact(peaks, parameters) else None

    def particles(self, parameters: Tensor, count: int, rng: Random) -> Tensor:
        """Draw (G, count, columns) particles at parameters (G, p)."""
        if not self.has_parameters and len(parameters) > 1:
            points = self.particles(self._middle, len(parameters) * count, rng)
            axes = points[0, rng.permutation(points.shape[1]), : self._d].view(-1, count, self._d)
            return torch.cat([axes, parameters[:, None].expand(-1, count, -1)], 2)
        peaks = self.peaks(parameters, self._gaussian)
        target = self._target(self.formula, parameters, peaks.centres[:, :1])
        places, log_weights = annealed(target, self._proposal(peaks), count, ENOUGH, rng)
        if not log_weights.isfinite().any(dim=1).all():
            raise SolveError(_NO_MASS)
        places = taken(places, resampled(log_weights, count, rng))
        return self._placed(places, parameters)[0].view(len(places), count, -1)

    @cached_property
    def _found(self) -> list[Peaks]:
        """Each term's peaks, at the middle of the parameters."""
        found = [peaks for term in self._terms if (peaks := self._search(term))]
        if not found:
            raise SolveError(_NO_MASS)
        self._terms = [term for term, _ in found]
        return [peaks for _, peaks in found]

    @cached_property
    def _gaussian(self) -> bool:
        single = all(peaks.centres.shape[1] == 1 for peaks in self._found)
        return single and self._is_exact(self.peaks(self._middle, exact=True), self._middle)

    def _search(self, term: Formula) -> tuple[Formula, Peaks] | None:
        log = self._target(term, self._middle)
        candidates = self._candidates(torch.zeros_like(self._low))
        if not log(candidates).isfinite().any():
            amid = climbed(
                self._target(_nearness(term), self._middle), candidates[:, :: CANDIDATES // 8]
            )
            candidates = self._candidates(amid.centres[0, amid.heights.argmax()])
        heights = log(candidates)[0]
        # The highest, and as many others, which may lead to other peaks.
        count, finite = max(STARTS // len(self._terms), 4) // 2, heights.isfinite().nonzero()[:, 0]
        if not len(finite):
            return None
        order = finite[heights[finite].argsort(descending=True)]
        starts = torch.cat(
            [order[:count], order[: len(order) // 2 + 1][:: len(order) // count // 2 + 1]]
        )
        peaks = climbed(log, candidates[:, starts])
        kept = distinct(measured(self._target(term, self._middle, peaks.centres[:, :1]), peaks))
        kept = kept or [int(peaks.heights.argmax())]
        return term, Peaks(*(part[:, kept] for part in peaks))

    def _candidates(self, centre: Tensor) -> Tensor:
        """Return points (1, n, d) around a centre. Bounded axes are covered evenly."""
        rng, bounded = self._rng, (self._high - self._low).isfinite()
        # Half are of the sizes that most problems have.
        exponents = (2 * rng.uniform(CANDIDATES, 1) - 1) * DECADES
        exponents[::2] /= DECADES
        points = centre + 10**exponents * rng.normal(CANDIDATES, self._d)
        moved = torch.zeros_like(bounded)
        moved[[*self._chart.above, *self._chart.below]] = True
        evenly = self._low + (self._high - self._low) * rng.uniform(CANDIDATES, self._d)
        if not centre.any():
            from_end = torch.where(
                self._low.isfinite(), self._low + points.abs(), self._high - points.abs()
            )
            points = evenly.where(bounded, from_end.where(from_end.isfinite(), points)).where(
                ~moved, points
            )
        return points.where(~moved, points.clamp(-30, 30))[None]

    def peaks(self, parameters: Tensor, exact: bool) -> Peaks:
        """Follow the peaks to parameters (G, p). Unless they are `exact`, measure their widths."""
        parts, groups = [], len(parameters) if self.has_parameters else 1
        for found, term in zip(self._found, self._terms, strict=True):
            log, peaks = self._target(term, parameters[:groups]), found
            if self.has_parameters:
                peaks = climbed(log, found.centres.expand(groups, -1, -1))
            if not exact:
                within = self._target(term, parameters[:groups], peaks.centres[:, :1])
                peaks = _merged(measured(within, peaks))
            parts.append(peaks)
        joined = (torch.cat(each, dim=1) for each in zip(*parts, strict=True))
        return Peaks(*(each.expand(len(parameters), *each.shape[1:]) for each in joined))

    def _is_exact(self, peaks: Peaks, parameters: Tensor) -> bool:
        z = Random(0, device=parameters.device).normal(CHECKS, self._d) * 2
        for place, term in enumerate(self._terms):
            centres, roots, heights = (part[:, place] for part in peaks)
            values = self._target(term, parameters)(centres[:, None] + z @ roots.mT)
            if not (
                (values - heights[:, None] + z.square().sum(dim=1) / 2).abs() < QUADRATIC
            ).all():
                return False
        return not self._periodic.any()

    def _proposal(self, peaks: Peaks) -> Gaussians:
        centres, roots = self._near(peaks.centres, peaks.centres[:, :1]), peaks.roots
        shares = peaks.log_masses.nan_to_num(-1e3, -1e3, -1e3).log_softmax(dim=1)
        if not self._gaussian:
            # Wider copies keep the weights of heavier tails in bounds.
            centres, roots = centres.repeat(1, 2, 1), torch.cat([roots, 2 * roots], dim=1)
            shares = torch.cat([shares + math.log(0.8), shares + math.log(0.2)], dim=1)
        upper = torch.linalg.qr(roots.mT)[1]
        return Gaussians(
            shares, centres, upper.mT * upper.diagonal(dim1=2, dim2=3).sign()[:, :, None]
        )

    def _near(self, places: Tensor, centres: Tensor) -> Tensor:
        """Bring the periodic axes of places to within half a period of some centres."""
        periods = (self._high - self._low).where(self._periodic, 1.0)
        turns = torch.round((places - centres) / periods) * self._periodic
        return torch.sub(places, turns * periods)

    def _target(
        self, term: Formula, parameters: Tensor, centres: Tensor | None = None
    ) -> LogFunction:
        """Return a term's log density of the coordinates. With `centres`, on one period alone."""

        def log(places: Tensor) -> Tensor:
            points, ratios = self._placed(places, parameters)
            values = (self._log_of(term, points) + ratios).view(places.shape[:2])
            if centres is not None:
                values = values.where((self._near(places, centres) == places).all(dim=2), -math.inf)
            return values.where(values < math.inf, -math.inf)

        return log

    def _placed(self, places: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        axes, ratios = self._unrolled.unfolded(places.flatten(0, 1), places.new_zeros(0))
        points = torch.cat([axes, parameters.repeat_interleave(places.shape[1], dim=0)], dim=1)
        return points, ratios

    def _log_of(self, formula: Formula, points: Tensor) -> Tensor:
        points = self._chart.domain.wrap(points)
        values = (
            formula(0.0, points) if points.requires_grad else chunked(partial(formula, 0.0), points)
        )
        return values.where(self._chart.contains(points) & ~values.isnan(), -math.inf)


_NO_MASS = (
    "No place was found where 'initial' is positive. Check it. If it is positive only on a small "
    "set, give it smooth tails."
)


def _nearness(term: Formula) -> Formula:
    """Return minus the squared gaps of a formula's comparisons, which peaks amid its edges."""
    switches = [
        n for n in graph.ordered([term.node]) if n.operation in (*COMPARISONS, "max", "min")
    ]
    gaps = [
        graph.apply("sub", *switch.arguments) for switch in switches if len(switch.arguments) == 2
    ]
    squares = [graph.apply("neg", graph.apply("mul", gap, gap)) for gap in gaps]
    return Formula.sum(Formula(arrays.reduced("sum", s) if s.shape else s) for s in squares)


def _merged(peaks: Peaks) -> Peaks:
    """Replace too many peaks by one Gaussian that covers them all."""
    if peaks.centres.shape[1] <= MOST_PEAKS:
        return peaks
    centre = peaks.centres.mean(dim=1, keepdim=True)
    variances = peaks.centres.var(dim=1) + peaks.roots.square().sum(dim=3).mean(dim=1)
    merged = Peaks(centre, torch.diag_embed(variances.sqrt())[:, None], peaks.heights[:, :1] * 0)
    masses = peaks.log_masses.logsumexp(dim=1, keepdim=True)
    return merged._replace(heights=masses - merged.log_masses)
