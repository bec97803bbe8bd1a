"""Methods: each assembles the parts that `loop.march` turns into a sequence of steps."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from solver import work
from solver.budget import Clock
from solver.cores import one_thread
from solver.methods.backward.method import backward
from solver.methods.coupled.method import coupled_steps
from solver.methods.densities.method import fokker_planck
from solver.methods.densities.start import DensityStart
from solver.methods.discrete_pinn import discrete_pinn
from solver.methods.grid import on_grid
from solver.methods.history import History
from solver.methods.loop import Method, march
from solver.methods.neural_galerkin import neural_galerkin
from solver.methods.nsl import neural_semi_lagrangian
from solver.methods.pinn import pinn
from solver.methods.start import Start
from solver.methods.vlasov_poisson import vlasov_poisson
from solver.problem import Problem, compile_problem
from solver.problem.coupling import is_coupled
from solver.steps import Progress, Step

__all__ = ["Step", "solve", "warm_up"]

METHODS: dict[str, Callable[[Start], Method[Any]]] = {
    "nsl": neural_semi_lagrangian,
    "pinn": pinn,
    "discrete-pinn": discrete_pinn,
    "neural-galerkin": neural_galerkin,
    "grid": on_grid,
}


def solve(
    problem: Problem,
    *,
    device: str = "cpu",
    resume: Sequence[Step] = (),
    on_progress: Callable[[Progress], None] | None = None,
    clock: Clock | None = None,
) -> Iterator[Step]:
    """Yield the steps of a solve, after those in `resume`. Raises `SolveError` if it fails."""
    if resume and resume[-1].time >= problem.end:
        return
    meter = work.Meter()
    with one_thread(), work.counting(meter):
        given = problem, device, resume, on_progress, clock
        steps = coupled_steps(*given) if is_coupled(problem) else march(*_assembled(*given))
    while True:
        # Between steps the thread is the caller's again.
        with one_thread(), work.counting(meter):
            step = next(steps, None)
        if step is None:
            return
        yield step


def _assembled(
    problem: Problem,
    device: str,
    stored: Sequence[Step],
    on_progress: Callable[[Progress], None] | None,
    clock: Clock | None,
) -> tuple[Method[Any, Any, Any], History[Any]]:
    if problem.form == "backward":
        return backward(problem, device, stored, on_progress, clock)
    if problem.form == "fokker-planck":
        density = DensityStart.of(problem, device, stored, on_progress, clock)
        return fokker_planck(density), density.past
    start = Start.of(problem, device, stored, on_progress, clock)
    assemble = vlasov_poisson if problem.kinetic else METHODS[problem.settings.method]
    return assemble(start), start.past


def warm_up() -> None:
    """Solve a trifle, so that a process has loaded its libraries before its first job."""
    document = {
        "domain": {"axes": [{"name": "x", "min": 0, "max": 1}]},
        "equation": {"velocity": [0]},
        "initial": "x^2",
        "time": {"end": 1},
        "solver": {"tolerance": 0.1},
    }
    for _ in solve(compile_problem(document)):
        pass
