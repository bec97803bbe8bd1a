"""The neural semi-Lagrangian method.

Franck, Michel-Dansac, Navoret and Vigon, "Neural semi-Lagrangian method for high-dimensional
advection-diffusion problems", algorithm 1: at each step, fit a network to the solution carried
along the characteristics.
"""

from collections.abc import Iterator

from solver.methods.loop import marched
from solver.methods.run import Run
from solver.methods.steppers import stepper_for
from solver.steps import Step


def neural_semi_lagrangian(run: Run) -> Iterator[Step]:
    """Yield the steps that the run has not taken yet."""
    yield from marched(run, stepper_for(run))
