"""The steady state of a system, or the reason why it has none to give."""

from typing import NoReturn

import numpy as np
from scipy.sparse import csgraph, csr_array

from solver.errors import SolveError
from solver.grids.volumes.linear import shifted_solvers
from solver.grids.volumes.mesh import Array
from solver.grids.volumes.system import System

# A sum is zero if it is below this share of its terms.
ROUNDING = 1e-13
# Sources balance to within this share on a grid, if they do exactly.
BALANCED = 1e-2
ITERATED_ACCURACY = 1e-5

_MEND = (
    "Give that part a 'dirichlet', 'robin' or 'transfer' boundary or a positive 'decay', or solve "
    "in time from an 'initial'."
)


def steady_state(system: System) -> Array:
    """Solve A u + b = 0. A second pass removes what rounding or iteration left."""
    matrix, cells = system.jacobian(0.0), system.cells
    u = np.zeros(matrix.shape[0])
    _check_single(matrix, system.rate(0.0, u))
    solve = shifted_solvers(matrix, cells.dimension, cells.count, ITERATED_ACCURACY)(u)
    for _ in range(2):
        u = u + solve(system.rate(0.0, u))
    return u


def _check_single(matrix: csr_array, load: Array) -> None:
    """Raise if some connected part keeps all its mass, or takes any constant added to it."""
    sizes = abs(matrix)
    sizes.eliminate_zeros()
    count, parts = csgraph.connected_components(sizes, directed=False)
    keeps_mass, takes_constant = (
        np.bincount(parts, np.abs(matrix.sum(axis=a)) > ROUNDING * sizes.sum(axis=a), count) == 0
        for a in (0, 1)
    )
    net, gross = (np.bincount(parts, values, count) for values in (load, np.abs(load)))
    if (keeps_mass & (np.abs(net) > BALANCED * gross)).any():
        _fail("no steady state: sources do not balance in a part of the domain that nothing leaves")
    if keeps_mass.any() or (takes_constant & (gross == 0)).any():
        _fail("many steady states: nothing fixes the level of u in a part of the domain")
    if takes_constant.any():
        _fail("no steady state, or many: nothing fixes the level of u in a part of the domain")


def _fail(reason: str) -> NoReturn:
    raise SolveError(f"The problem has {reason}. {_MEND}")
