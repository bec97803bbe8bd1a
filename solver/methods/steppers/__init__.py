"""The three ways in which a step finds its network. All fit the same kind of target."""

import math

import torch

from solver.methods.affine import exact_stage
from solver.methods.run import Run
from solver.methods.steppers.carrying import Carrying
from solver.methods.steppers.common import Outcome, Stepper, joined
from solver.methods.steppers.diffusing import Diffusing
from solver.methods.steppers.refitting import Refitting
from solver.tensors import affine_fit, weighted_rms, weighted_std

__all__ = ["Outcome", "joined", "stepper_for"]

SURVEY_POINTS = 2048
SURELY_VARIES = 1e-4


def stepper_for(run: Run) -> Stepper:
    """Choose how to step, from the equation and the user's settings."""
    if run.transport.diffusion is not None:
        return Diffusing(run)
    network, carried = run.settings.network, _survey(run)
    ends = run.problem.saved_times[1:]
    affine = all(exact_stage(run, 0.0, t) for t in (*ends[-3:], 0.382 * ends[-1]))
    if run.settings.direction == "forward":
        return Refitting(run, affine)
    if carried and (affine or (network.layers is None and network.residual is not False)):
        return Carrying(run, affine)
    return Refitting(run, affine)


def _survey(run: Run) -> bool:
    """Tell whether u is its initial values moved about, up to a factor and an offset.

    On the way it finds how much u varies at the saved times, which sets the tolerance's scale.
    """
    transport, walls = run.transport, run.transport.walls
    if not transport.reacts and not walls.dirichlet[transport.inflow].any():
        return True
    sample = run.sampler.uniform(SURVEY_POINTS, run.rng)
    points, ends, carried = sample.points, run.problem.saved_times[1:], True
    for t in {*ends[:: math.ceil(len(ends) / 4)], ends[-1]}:
        if run.sampler.steep_points is not None:
            points = torch.cat(
                [sample.points, transport.carried(run.sampler.steep_points, 0.0, t, run.rng)]
            )
        values, even = (
            transport.step(transport.initial, 0.0, t)(points),
            torch.ones_like(points[:, 0]),
        )
        feet = transport.motion.trace(points, t, 0.0, torch.zeros_like(walls.dirichlet)).points
        moved = transport.initial(walls.confined(feet)).nan_to_num(0.0)
        slope, offset = affine_fit(moved[:, None], values[:, None], even)[0]
        missed = weighted_rms(values - slope * moved - offset, even)
        carried &= missed <= 0.1 * run.settings.tolerance * weighted_std(values, even)
        if run.sampler.steep_points is None:
            deviation = weighted_std(values[:SURVEY_POINTS], sample.weights)
            # A smaller one may be the noise of tracing a constant.
            if deviation > SURELY_VARIES * values.abs().max():
                run.deviation = max(run.deviation, 0.9 * deviation)
    return carried
