"""What every method is assembled from. Each part of the loop then gets only what it uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from solver import work
from solver.accuracy.norm import ErrorScale
from solver.budget import Budget, Clock
from solver.grids.choice import by_finite_volumes
from solver.grids.volumes.timing import Timing
from solver.methods.collocation import Collocation
from solver.methods.history import History
from solver.methods.report import resumed
from solver.plasma.flow import KineticTransport
from solver.problem import FormulaList, Problem
from solver.solution.files import loaded
from solver.steps import Progress, Step
from solver.tensors import Random
from solver.transport.bounds import solution_bounds
from solver.transport.step import Transport


def budget_for(
    problem: Problem,
    stored: Sequence[Step],
    on_progress: Callable[[Progress], None] | None,
    clock: Clock | None,
    reached: Callable[[], float],
) -> Budget:
    """Return what earlier attempts have left of the budget. `reached` gives the latest time."""

    def observer(fraction: float, eta: float | None) -> None:
        if on_progress is not None:
            on_progress(Progress(fraction, reached(), eta))

    earlier = stored[-1].seconds if stored else 0
    budget = Budget(problem.settings.max_seconds, earlier, observer, clock)
    if stored and problem.end:  # progress goes on from where it was
        budget.expect(stored[-1].time / problem.end)
        budget.expect(0.0)
    return budget


@dataclass(frozen=True)
class Start:
    """A solve before its first new step."""

    transport: Transport
    scale: ErrorScale
    sampler: Collocation
    bounds: tuple[float, float]  # of u, by the maximum principle
    budget: Budget
    stored: Sequence[Step]  # by an earlier attempt
    past: History

    @staticmethod
    def of(
        problem: Problem,
        device: str,
        stored: Sequence[Step],
        on_progress: Callable[[Progress], None] | None,
        clock: Clock | None,
    ) -> "Start":
        """Survey a problem, and take over the steps of an earlier attempt."""
        budget = budget_for(problem, stored, on_progress, clock, lambda: start.past.time)
        start: Start = Start.within(problem, device, stored, budget)
        return start

    @staticmethod
    def within(
        problem: Problem,
        device: str,
        stored: Sequence[Step],
        budget: Budget,
        bounds: tuple[float, float] | None = None,
        follows: bool = True,
    ) -> "Start":
        """The same for one field, which shares its budget, and whose `bounds` are known."""
        settings = problem.settings
        # A domain keeps its volume once it is known. Work must not depend on who asked first.
        with work.counting(work.Meter()):
            _ = problem.domain.fill
        transport = (KineticTransport if problem.kinetic else Transport)(problem, device)
        scale = ErrorScale(transport)
        sampler = Collocation(transport, scale, Random(settings.seed, device=device))
        if bounds is None:
            # Only what adds to u or takes from it can move its bounds.
            events = Timing(replace(problem, velocity=FormulaList([]), diffusion=None)).events()
            bounds = solution_bounds(transport, sampler.adaptive.features, events, sampler.rng)
        # Finite volumes find the structure of u by themselves.
        sampler.follows = follows and not (
            settings.method == "grid" and by_finite_volumes(transport)
        )
        if sampler.follows:
            sampler.survey()
        past: History = History(problem, scale)
        for step in stored:
            if step.network:
                past.append(resumed(step, loaded(step.network, transport.box)[0][1]))
        return Start(transport, scale, sampler, bounds, budget, stored, past)
