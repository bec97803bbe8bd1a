"""The first network of a method that moves its weights through time."""

from dataclasses import replace

from solver.fitting.data import Data
from solver.fitting.training import Fit, Training
from solver.methods.designs import evolving_designs
from solver.methods.residuals.equation import Equation
from solver.methods.run import Run
from solver.networks.building import built
from solver.solution.yardstick import Yardstick

# The shares of the tolerance and of the budget that the first fit gets, and its held-out points.
GOAL, SHARE, HELD_POINTS = 0.3, 0.2, 4096


def initial_fit(run: Run, equation: Equation) -> Fit:
    """Fit the initial condition, with a head that suits the steps to come."""

    def rows(count: int, _head: object = None) -> Data:
        sample = run.collocation_points(count, run.transport.initial)
        sample = run.sampler.with_outposts(sample, run.rng)
        # In units of the head, the range of u is about 1.
        norms = Yardstick(equation.deviation, equation.deviation, 1.0).norms(sample, sample.weights)
        return replace(equation.initial(sample), norms=norms)

    held = rows(HELD_POINTS)
    heads = [built(design, held.inputs, 1, None, run.rng) for design in evolving_designs(run)]
    training = Training(rows, held, run.rules, run.rng, run.watch)
    return training.run(heads, GOAL * run.settings.tolerance, run.deadline(SHARE))
