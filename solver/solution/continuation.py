"""Taking all fields of a stored step on to later times: by the finite volumes, or a split step."""

from collections.abc import Callable, Sequence

from solver.grids.graded import GradedGrid
from solver.grids.volumes.continuing import continued
from solver.networks.network import Network
from solver.problem import Problem
from solver.problem.coupling import transport_of
from solver.solution.quantities import quantities
from solver.tensors import Field
from solver.transport.splitting import Splitting, Together
from solver.transport.step import Transport

# A time this close to a stored one, as a share of itself, is that time.
SAME_TIME = 1e-9


def continuation(
    problem: Problem, stored: Network, start: float, time: float, quantity: str
) -> tuple[Field, Callable[[Sequence[float]], Sequence[Field]]]:
    """Return one field at a time, and what gives it at some later ones."""
    networks, index = [*stored.fields.values()] or [stored], quantities(problem).index(quantity)
    moved = time - start > SAME_TIME * time
    if grids := [network for network in networks if isinstance(network, GradedGrid)]:
        now = continued(problem, grids, start, [time])[0] if moved else grids
        return now[index], lambda times: [at[index] for at in continued(problem, now, time, times)]

    def stepped(stop: float) -> Field:
        device, bounds = stored.box.low.device, [network.bounds for network in networks]
        transports = [Transport(transport_of(problem, f), device) for f in range(len(networks))]
        field = Splitting(problem, transports, bounds).step(Together.of(networks), start, stop)
        return lambda points: field.one(index)(points).clamp(*bounds[index])

    return stepped(time) if moved else networks[index], lambda times: list(map(stepped, times))
