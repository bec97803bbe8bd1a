"""The steady state of a coupled system, by implicit steps that grow without bound.

That is pseudo-transient continuation: Kelley and Keyes, SIAM Journal on Numerical Analysis 35
(1998). Unlike Newton's method alone, it heads for a state that the equation itself would reach.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from solver.errors import BreakdownError
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.nonlinear.newton import Newton
from solver.grids.volumes.nonlinear.system import CoupledSystem
from solver.grids.volumes.stepping import DivergedError, Size
from solver.problem.coupling import equations, place_in_words, start_of

# A step grows by the first factor after one that converged, and shrinks by the second otherwise.
GROWTH, SHRINKING = 10.0, 4.0
# The most steps from the first start, and from another, from which u may well blow up.
MOST_STEPS, TRIAL_STEPS = 200, 50
# In sizes of a field: the error of a step, of the steady state, and how far below 0 a positive
# field may fall on the way.
ROUGH, SETTLED, UNDERSHOOT = 1e-2, 1e-7, 1e-2
# Steps have outlasted every process once they are this many times as long as the quickest.
LONGEST = 1e13
# Up to this many unknowns for each draw, other starts are tried too: the coarse meshes of every
# solve are that small. Two states differ if they are this many sizes of a field apart.
SEARCHED, DISTINCT = 2500, 1e-2
_IN_TIME = "Solve in time from an 'initial' instead."


def coupled_steady_state(system: CoupledSystem, watch: Callable[[], None]) -> Array:
    """Solve f(u) = 0. Raises `BreakdownError` if there is no such state, or more than one."""
    levels = [start_of(equation).constant for equation in equations(system.problem)]
    start = np.tile(np.array(levels, dtype=float), len(system.draws) * system.cells.count)
    u = _settled(system, start, watch, MOST_STEPS)
    if system.cells.count * system.fields <= SEARCHED:
        sizes = np.maximum(_sizes(system, u), np.abs(start))
        sizes = np.where(sizes > 0, sizes, 1.0)
        for other in (u + 2 * sizes, u / 10):
            with suppress(BreakdownError):
                found = _settled(system, other, watch, TRIAL_STEPS)
                if (gaps := np.abs(found - u) / sizes).max() > DISTINCT:
                    break
        else:
            return u
        raise BreakdownError(
            f"The problem has more than one steady state: one {_where(system, u, gaps)}, and one "
            f"{_where(system, found, gaps)}. {_IN_TIME}",
            0.0,
        )
    return u


def _settled(system: CoupledSystem, u: Array, watch: Callable[[], None], steps: int) -> Array:
    newton, mass, least = Newton(system), system.mass(0.0), _sizes(system, u)
    quickest = float((np.abs(system.jacobian(0.0, u).diagonal()) / mass).max()) or 1.0
    factor, change = quickest / GROWTH**2, np.ones_like(u)
    positive = np.tile(system.positive, len(u) // system.fields)

    def scales(near: Array) -> Array:
        return np.maximum(_sizes(system, near), ROUGH * least).clip(1e-150)

    def norm(near: Array) -> Size:
        allowed = accuracy * scales(near)
        return lambda change: float(np.abs(change / allowed).max())

    for _ in range(steps):
        watch()
        last = factor * LONGEST < quickest
        accuracy = SETTLED if last else ROUGH
        try:
            newton.prepare(0.0, factor, u, resized=True)
            found = newton.iterated(0.0, factor, u, u, norm)
        except DivergedError:
            factor *= SHRINKING
            continue
        if (found < -UNDERSHOOT * scales(found))[positive].any():
            factor *= SHRINKING
            continue
        change, u = np.abs(found - u) / scales(found), found
        if last and change.max() < math.sqrt(SETTLED) * ROUGH:
            system.guards.check(0.0, u)
            return u
        # Once u hardly changes, nothing is gained by the steps in between.
        factor /= GROWTH if change.max() > ROUGH or last else GROWTH**3
    system.guards.check(0.0, u)
    raise BreakdownError(
        f"No steady state was found: Newton's iteration stalls {_where(system, u, change)}. The "
        f"solution may grow without bound or oscillate. {_IN_TIME}",
        0.0,
    )


def _sizes(system: CoupledSystem, u: Array) -> Array:
    """Return, for each unknown, the largest size of its field in its draw."""
    values = np.abs(u).reshape(len(system.draws), -1, system.fields)
    return np.broadcast_to(values.max(axis=1, keepdims=True), values.shape).ravel()


def _where(system: CoupledSystem, u: Array, gaps: Array) -> str:
    shape = len(system.draws), system.cells.count, system.fields
    draw, cell, _ = np.unravel_index(np.nan_to_num(gaps).argmax(), shape)
    point = [*system.cells.centroids[cell], *system.draws[draw]]
    return place_in_words(system.problem, 0.0, point, u.reshape(shape)[draw, cell].tolist())
