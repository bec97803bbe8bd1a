"""The neural Galerkin method.

Section 2.2.2 of the paper: the weights w follow M(w) dw/dt = -L(w), the rate that best fits the
equation's. M is the Gram matrix, built and factored anew at each Runge-Kutta stage.
"""

from torch import Tensor

from solver.methods.loop import Method
from solver.methods.residuals.equation import Residual
from solver.methods.residuals.explicit import Advance, explicit
from solver.methods.residuals.system import RK4, System, combined
from solver.methods.start import Start
from solver.networks.mlp import Mlp

# Of a third-order error, the share that a step of fourth order makes.
EMBEDDED_SHARE = 0.1


def neural_galerkin(start: Start) -> Method[Residual]:
    """Assemble the method."""
    return explicit(start, _advanced, EMBEDDED_SHARE)


def _advanced(system: System, head: Mlp, guess: Tensor, damping: float) -> Advance:
    stage, share, rates, moves, effects = head, 0.0, [], [], []
    for reached, weights in RK4:
        rates.append(system.rates(stage, share))
        move, effect = system.move(stage, system.dt * rates[-1], guess, damping)
        moves.append(move)
        effects.append(effect)
        stage, share = head.with_flat(head.flat() + combined(weights, moves)), reached
    linear, wanted = combined(RK4[-1][1], effects), system.dt * combined(RK4[-1][1], rates)
    # What the moves' linear effects do not explain is the error of integrating the weights.
    error = system.size(system.values(stage) - system.values(head) - linear)
    return Advance(stage, rates[-1], linear - wanted, error, len(RK4))
