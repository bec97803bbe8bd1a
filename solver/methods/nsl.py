"""The neural semi-Lagrangian method.

Franck, Michel-Dansac, Navoret and Vigon, "Neural semi-Lagrangian method for high-dimensional
advection-diffusion problems", algorithm 1: at each step, fit a network to the solution carried
along the characteristics.
"""

from collections.abc import Iterator

from solver.methods.report import reported
from solver.methods.run import Run
from solver.methods.steppers import stepper_for
from solver.steps import Step


def neural_semi_lagrangian(run: Run) -> Iterator[Step]:
    """Yield the steps that the run has not taken yet."""
    stepper = stepper_for(run)
    run.replay()
    while not run.steps or run.time < run.problem.end:
        outcome = stepper.next() if run.steps else stepper.first()
        step = reported(run, outcome)
        run.record(step, outcome.network)
        run.watch()
        yield step
