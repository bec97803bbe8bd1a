"""The discrete PINN.

Section 2.2.2 of the paper: the equation is discretised in time first, and a network is fitted to
each Runge-Kutta stage. Every fit starts from one natural-gradient step towards its target.
"""

from torch import Tensor

from solver.fitting.rounds import descended, inverse_gram
from solver.methods.loop import Method
from solver.methods.residuals.equation import Residual
from solver.methods.residuals.explicit import Advance, explicit
from solver.methods.residuals.system import RK4, System, combined
from solver.methods.start import Start
from solver.networks.mlp import Mlp

# From so close a start, shorter steps pay better than more iterations.
ITERATIONS = 8
# A fit's damping in multiples of its loss. A stage is an Euler step, which no network may be able
# to match, and less damping would throw the weights about in the attempt.
LOSS_DAMPING = 10.0
# Of a third-order error, the share that a step makes. What the stages' fits miss adds to it.
EMBEDDED_SHARE = 0.3


def discrete_pinn(start: Start) -> Method[Residual]:
    """Assemble the method."""
    return explicit(start, _advanced, EMBEDDED_SHARE)


def _advanced(system: System, head: Mlp, guess: Tensor, damping: float) -> Advance:
    dt, values = system.dt, system.values(head)
    stage, share, rates, iterations = head, 0.0, [system.rates(head, 0.0)], 0
    move, effect = system.move(head, dt * rates[0], guess, damping)
    for index, (reached, weights) in enumerate(RK4):
        if index:
            rates.append(system.rates(stage, share))
        targets = values + dt * combined(weights, rates)
        stage, data = head.with_flat(head.flat() + reached * move), system.data(targets)
        # Stages at the same time start from the same weights, so they share a Gram matrix.
        if reached > share:
            stage_damping = max(damping, LOSS_DAMPING * system.loss(system.values(stage) - targets))
            dtype = system.precision(stage_damping)
            inverse = inverse_gram(stage, data, stage_damping, dtype, system.rng)
        stage, done = descended(stage, data, inverse, ITERATIONS, dtype)
        share, iterations = reached, iterations + done
    missed, linear = system.values(stage) - targets, effect - dt * rates[0]
    # The shortest step would still miss what the linear move does.
    excess = system.size(missed) ** 2 - system.size(linear) ** 2
    if excess <= 0:
        return Advance(stage, rates[-1], missed, 0.0, iterations)
    return Advance(stage, rates[-1], linear, excess**0.5, iterations)
