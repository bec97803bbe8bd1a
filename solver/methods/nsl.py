"""The neural semi-Lagrangian method.

Franck, Michel-Dansac, Navoret and Vigon, "Neural semi-Lagrangian method for high-dimensional
advection-diffusion problems", algorithm 1: at each step, fit a network to the solution carried
along the characteristics. docs/method.md lists the departures from it.
"""

from solver.methods.controller import Controller
from solver.methods.estimator import SampledEstimator
from solver.methods.grid_targets.choice import why_grid
from solver.methods.grid_targets.method import fitted_to_grid
from solver.methods.loop import Method
from solver.methods.report import Report
from solver.methods.semi_lagrangian.advection import AdvectionController
from solver.methods.semi_lagrangian.affine import ODD_SHARE, exact_stage, is_affine
from solver.methods.semi_lagrangian.diffusion import DiffusionController
from solver.methods.semi_lagrangian.heads import HeadFit
from solver.methods.semi_lagrangian.propagator import Carried, SemiLagrangian
from solver.methods.semi_lagrangian.stages import Stages
from solver.methods.semi_lagrangian.staging import StageController, StageFit, only_moved
from solver.methods.semi_lagrangian.step_control import StepControl
from solver.methods.start import Start


def neural_semi_lagrangian(start: Start) -> Method[Carried] | Method[float]:
    """Assemble the method. Where walls rule the solution, a grid gives the targets."""
    # A job that an earlier version began with explicit steps goes on with them.
    explicit = start.past and not start.past.network.later
    if not explicit and (reason := why_grid(start.transport.problem)) is not None:
        return fitted_to_grid(start.transport.problem, [start], reason)[0]
    transport, scale, sampler, budget = start.transport, start.scale, start.sampler, start.budget
    approximator, controller = (
        _advecting(start) if transport.diffusion is None else _diffusing(start)
    )
    return Method(
        SemiLagrangian(transport, scale),
        approximator,
        sampler,
        controller,
        SampledEstimator(transport, scale, budget),
        Report(sampler, budget, start.stored),
    )


def _diffusing(start: Start) -> tuple[HeadFit, Controller]:
    transport = start.transport
    affine = is_affine(transport)
    control = StepControl(start.sampler, start.scale, start.past, affine)
    controller = DiffusionController(transport, start.budget, control)
    return HeadFit(start.scale, start.bounds, periodic=not affine), controller


def _advecting(start: Start) -> tuple[HeadFit, Controller]:
    """Use stages where u is only moved about, unless the user asks for one plain network."""
    transport, scale, problem = start.transport, start.scale, start.transport.problem
    network, moved = problem.settings.network, only_moved(start.sampler, scale)
    times = (*problem.saved_times[1:][-3:], ODD_SHARE * problem.end)
    affine = all(exact_stage(transport, 0.0, t) for t in times)
    plain = network.layers is not None or network.residual is False
    if not moved or problem.settings.direction == "forward" or (plain and not affine):
        approximator = HeadFit(scale, start.bounds, periodic=not affine)
        return approximator, AdvectionController(transport, start.budget)
    controller = StageController(transport, start.budget, affine)
    stages = Stages(start.sampler, scale) if controller.cuts else None
    return StageFit(scale, start.bounds, stages, controller.shortcuts), controller
