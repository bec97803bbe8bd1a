"""The target of every fit: one semi-Lagrangian step from the end, whose feet are random paths."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from solver.budget import Allowance, Budget
from solver.errors import SolveError
from solver.expectations import survey
from solver.expectations.averages import Averager, Level, Means, Starts
from solver.expectations.levels import MOST_STEPS, with_levels, with_pairs
from solver.expectations.timing import steps_for_data
from solver.expectations.walk import Visit, Walk
from solver.methods.backward.guiding import GuideTraining, first_guide
from solver.methods.backward.region import Draw
from solver.problem import Problem

# The last halving of the step may change u by this share of the tolerance.
BIAS = 0.3
# The shares of the budget that the guide and the choice of steps may take.
GUIDE_WORK, LEVELS_WORK = 0.45, 0.12
SURVEY_STARTS, TRIAL_STARTS = 1024, 64
# A guided path takes at least so many steps. So does one that looks for faces, at most the second.
GUIDED_STEPS, SURVEY_STEPS = 16, 256
# The paths of a steady problem are followed until this share of their weight is left. Without
# a guide to stand in for the rest, it is this share of the tolerance.
LEFT, PLAIN_LEFT = 0.03, 0.1
# Slopes are given up if they are so many times noisier than values.
WILD = 100.0


class Expectation:
    """Gives noisy values of u at any starts. `draw` covers all times."""

    def __init__(self, problem: Problem, draw: Draw, budget: Budget, plain: bool = False) -> None:
        """`plain` paths of a linear problem are never guided by a network."""
        self.box, rng = draw.box, draw.rng
        initial = draw._replace(last=0.0)
        starts = initial.starts(SURVEY_STARTS)
        averager = Averager(Walk.of(problem), draw.box, survey.path_dtype(problem, draw.box))
        self.problem = problem = averager.walk.problem
        self.guided = bool(problem.steady or problem.nonlinear) and not plain
        if self.guided:
            averager = replace(
                averager, walk=first_guide(averager.walk, draw.box, starts.points, rng)
            )
        if problem.steady:
            left = PLAIN_LEFT * problem.settings.tolerance if plain else LEFT
            averager, least = survey.with_horizon(averager, starts, left, rng), 1
            steps = averager.steps
        else:
            least = steps_for_data(problem, averager.walk.knots)
            stable = problem.end / survey.longest_step(averager.walk, draw.box, starts.points, rng)
            steps = min(1 << math.ceil(math.log2(max(stable, least, GUIDED_STEPS))), SURVEY_STEPS)
        visits = survey.followed(averager, starts, steps, rng)
        self.cloud = _some_points(averager.walk, visits, draw)
        """Points (N, columns) to which paths go."""
        self.linearisation = self.left = 0.0
        """The error of linearising the source, and the weight that steady paths end with."""
        if self.guided:
            ends = visits[-1].points if len(visits[-1].rows) else starts.points
            walk = first_guide(averager.walk, draw.box, averager.walk.step.confined(ends), rng)
            averager = replace(averager, walk=walk, levels=(Level(steps),))
            training = GuideTraining(averager, draw, self.cloud)
            averager = training.run(Allowance(budget, GUIDE_WORK))
            self.linearisation = training.linearisation
            if problem.steady and problem.nonlinear:
                averager = survey.with_horizon(averager, starts, LEFT, rng)
            visits = survey.followed(averager, starts, averager.steps, rng)
        if problem.steady:
            self.left = min(survey.remaining(visits), survey.HOPELESS)
        if self.guided or problem.steady:
            averager = replace(averager, levels=(Level(averager.steps // 2),))
        averager = replace(averager, levels=(Level(averager.walk.whole_steps(averager.steps)),))
        self.reached = survey.reached_faces(averager.walk, visits)
        self.pathwise = survey.has_pathwise_slopes(averager.walk, starts.points)
        trial = initial.starts(TRIAL_STARTS)
        averager = with_pairs(averager, trial, 2 * averager.steps if problem.steady else steps, rng)
        if problem.settings.steps is not None:
            averager = replace(
                averager, levels=(Level(averager.walk.whole_steps(problem.settings.steps)),)
            )
        else:
            bias, allowance = BIAS * problem.settings.tolerance, Allowance(budget, LEVELS_WORK)
            averager = with_levels(averager, trial, least, bias, allowance, rng)
        self.averager = averager
        self.too_coarse = not averager.walk.exact and 2 * averager.steps < least
        """Whether even the steps of the estimate may pass over what the data do."""

    def means(
        self, starts: Starts, paths: int, seed: int, slopes: bool, fine: bool = False
    ) -> Means:
        """Average paths. `fine` ones have shorter steps than a fit's, and are extrapolated."""
        for _ in range(3):
            averager = self.averager
            if fine and not averager.walk.exact:
                averager = averager.finer(weight=2.0)
            means = averager.means(starts, paths, seed, slopes and self.pathwise)
            if means.values.isfinite().all():
                if means.slopes is None or _have_use(means.slopes, means):
                    return means
                self.pathwise = False
                return replace(means, slopes=None)
            # The longest steps have let a rare path run away.
            first, *finer = (
                self.averager if self.averager.levels[1:] else self.averager.finer()
            ).levels
            self.averager = replace(self.averager, levels=(Level(2 * first.steps), *finer[1:]))
        raise SolveError(
            "Some paths give values that are not finite. Check that every formula has a value "
            "wherever paths can go, and that they do not run off to infinity."
        )

    def shorten_steps(self) -> bool:
        """Halve the shortest step, and tell whether that could be done."""
        free = self.problem.settings.steps is None and self.averager.steps < MOST_STEPS
        if free:
            self.averager = self.averager.finer()
        return free


def _have_use(slopes: Tensor, means: Means) -> bool:
    """A square root that paths take to 0 gives slopes of boundless variance."""
    noise = float((slopes[0] - slopes[1]).square().mean().sqrt()) / 2
    return noise <= WILD * means.noise + 1e-4 * float(slopes.abs().median())


def _some_points(walk: Walk, visits: list[Visit], draw: Draw) -> Tensor:
    points = torch.cat([visit.points for visit in visits[:: max(len(visits) // 8, 1)]])
    points = walk.step.confined(points[points.isfinite().all(dim=1)].double())
    return points[draw.rng.permutation(len(points))[: 2 * SURVEY_STARTS]]
