"""The loop's propagator, approximator and controller, where the grid gives the targets."""

from bisect import bisect_left
from dataclasses import replace

from solver.budget import Allowance, Budget
from solver.fitting.training import Fit
from solver.methods.collocation import Collocation
from solver.methods.controller import GOAL, Controller
from solver.methods.grid_targets.fits import Fitter, rescaled
from solver.methods.grid_targets.periods import Period
from solver.methods.grid_targets.stretching import Stretching, storable
from solver.methods.grid_targets.values import GridValues
from solver.methods.history import Effort, History, Plan, State
from solver.methods.loop import Propagator
from solver.networks.mlp import Mlp
from solver.networks.network import Network, Span
from solver.problem import FormulaList, Problem

# The periods together get this share of the work on fits, and each aims at this share of the
# tolerance. The saved times get the rest.
PERIODS_WORK, PERIOD_GOAL = 0.7, 0.8
# With several fields they get less. All their first periods come before any saved time, which a
# budget that the clock cuts late would otherwise leave with nothing.
PERIODS_WORK_OF_FIELDS = 0.5
# A network with no further inputs is tried for this much work, and at most this share of a fit's.
PLAIN_WORK, PLAIN_SHARE = 1.0, 0.25
# However small its share, a fit gets about two rounds.
LEAST_WORK = 0.15


class Shares:
    """Shares the work among the fits that remain."""

    def __init__(self, problem: Problem, periods: list[Period], field: int, fields: int) -> None:
        """At each time, so many `fields` are fitted in turn."""
        self._saved, self._periods = problem.saved_times, periods
        self._field, self._fields = field, fields

    def of(self, period: bool, saved_from: float, covered: float) -> float:
        """Return a fit's share, if saved times remain from one time and periods after another."""
        saved = len(self._saved) - bisect_left(self._saved, saved_from)
        periods = sum(each.stop > covered for each in self._periods)
        periods_work = PERIODS_WORK if self._fields == 1 else PERIODS_WORK_OF_FIELDS
        on_saved = (1 - periods_work) * saved / len(self._saved)
        on_periods = periods_work * periods / max(len(self._periods), 1)
        # Later fits start from earlier ones, so the next may take up to twice its even share.
        work, count = (on_periods, periods) if period else (on_saved, saved)
        share = work / (on_saved + on_periods) * 2 / (count + 1)
        # The fields before this one have had theirs.
        return share / (self._fields - self._field * share)


class GridController(Controller):
    """Goes from one saved time to the next. A fit gets what the grid leaves of the tolerance."""

    def __init__(self, problem: Problem, budget: Budget, grid: GridValues, shares: Shares) -> None:
        super().__init__(problem, budget)
        self._grid, self._shares = grid, shares

    def _first(self) -> Plan:
        return self._at(0.0, 0.0)

    def _next(self, past: History) -> Plan:
        time = next(time for time in self._problem.saved_times if time > past.time)
        return self._at(time, past.network.later[-1].stop)

    def _at(self, time: float, covered: float) -> Plan:
        goal, share = GOAL * self._grid.goal(time), self._shares.of(False, time, covered)
        effort = Effort(goal, Allowance(self._budget, share, LEAST_WORK))
        refit = Effort(goal, Allowance(self._budget, share, progress=False))
        hopeful = self._grid.error(time).total < self._tolerance * self._grid.trial.largest
        return Plan(time, effort, refit=refit if hopeful else None)


class GridPropagator(Propagator[float]):
    """The grid has carried u to every time already, so a target is named by its time.

    A step is finished with networks of time and place, which reach to the next saved time.
    """

    def __init__(
        self,
        grid: GridValues,
        fitter: Fitter,
        stretching: Stretching,
        shares: Shares,
        budget: Budget,
        past: History,
    ) -> None:
        self._grid, self._problem = grid, grid.trial.problem
        self._fitter, self._stretching, self._shares, self._budget = (
            fitter,
            stretching,
            shares,
            budget,
        )
        self._spans = list(past.network.later) if past else []
        self._recent: list[Network] = []
        self.limits: list[str | None] = []
        """Why each period's fit missed its goal, if it did."""

    def target(self, past: History, time: float) -> float:
        return time

    def finish(self, state: State) -> State:
        problem = self._problem
        until = next((time for time in problem.saved_times if time > state.time), problem.end)
        for period in self._grid.periods:
            covered = self._spans[-1].stop if self._spans else 0.0
            if period.stop > covered and covered < until:
                self._spans.append(Span(covered, period.stop, self._fitted(period, until, covered)))
        later = tuple(span for span in self._spans if span.stop > state.time) or self._spans[-1:]
        return replace(state, network=replace(state.network, later=tuple(later)))

    def _fitted(self, period: Period, until: float, covered: float) -> Network:
        fitter, tolerance = self._fitter, self._problem.settings.tolerance
        goal = PERIOD_GOAL * max(tolerance, self._grid.goal(until))
        inputs = self._stretching.timed(min(period.start, covered), period.stop, period.switches)
        blank = fitter.blank(period, inputs)
        # Data that switch on and off repeat the period before the last.
        heads = [rescaled(network, blank) for network in self._recent[:-3:-1]]
        allowance = Allowance(self._budget, self._shares.of(True, until, covered), LEAST_WORK)
        heads += fitter.new_heads(period, blank)[: 1 if heads else None]
        network, fit = fitter.trained(period, blank, heads, goal, allowance)
        self._recent.append(network)
        self.limits.append(fit.limit)
        return network


class SavedFit:
    """Fits a saved time, with no further inputs for as long as that is enough."""

    def __init__(self, grid: GridValues, fitter: Fitter, stretching: Stretching) -> None:
        self._grid, self._fitter, self._stretching = grid, fitter, stretching

    def fit(
        self, target: float, draw: Collocation, past: History, effort: Effort, tried: State | None
    ) -> State:
        """Return the network of the saved time `target`."""
        fitter, problem, goal, allowance = self._fitter, draw.problem, effort.goal, effort.allowance
        if tried is not None:
            network, fit = fitter.trained(
                target, tried.network, [tried.network.head], goal, allowance
            )
            return State(target, network, Fit.joined([tried.fit, fit]))
        initial = not past and not problem.steady
        if initial and problem.initial.constant is not None:
            return _initial_itself(draw)
        stretched = any(entry.state.network.inputs for entry in past)
        if not stretched and not self._stretching.kinked:
            blank = fitter.blank(target, [])
            earlier = [past.network] if past and past.network.head.layers else []
            heads = [*(rescaled(n, blank) for n in earlier), *fitter.new_heads(target, blank)]
            share = min(PLAIN_WORK / max(allowance.left(), 1e-9), PLAIN_SHARE)
            network, fit = fitter.trained(target, blank, heads, goal, allowance.part(share))
            if fit.error <= goal:
                return State(target, network, fit)
        if initial and storable(problem.initial.node):
            return _initial_itself(draw)
        if past:
            start = past.network.later[-1].at(target)
            blank = fitter.blank(target, list(start.inputs or ()))
            heads = [rescaled(start, blank)]
        else:
            blank = fitter.blank(target, self._stretching.steady())
            heads = fitter.new_heads(target, blank)
        return State(target, *fitter.trained(target, blank, heads, goal, allowance))


def _initial_itself(draw: Collocation) -> State:
    """Return the initial condition as a network: a constant, or its formula as an input."""
    initial, box = draw.problem.initial, draw.box
    inputs = FormulaList([initial] if initial.constant is None else [])
    weights = box.low.new_tensor([[0] * len(box.low) + [1] * len(inputs) + [0]])
    head = Mlp((weights,), ("identity",))
    network = Network(box, head, offset=initial.constant or 0.0, inputs=inputs or None)
    return State(0.0, network, Fit(head, 0.0))
